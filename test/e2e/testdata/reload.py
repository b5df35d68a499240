"""Loads the driver, sends an APDU through slot 1, closes and unloads it, ten times over."""
import _ctypes
import os
import sys
import time
from ctypes import CDLL, Structure, byref, c_ulong, create_string_buffer

library, device = sys.argv[1], sys.argv[2].encode()
POWER_UP, PRESENT = 500, 615


class Header(Structure):
    _fields_ = [("protocol", c_ulong), ("length", c_ulong)]


def check(code):
    if code != 0:
        sys.exit(f"IFD code {code}")


def cycle():
    driver = CDLL(library)
    for lun in range(3):
        check(driver.IFDHCreateChannelByName(c_ulong(lun), device))
    # Like pcscd, power only a card that is reported: a slow reader goes on connecting after it is opened.
    while driver.IFDHICCPresence(c_ulong(1)) != PRESENT:
        time.sleep(0.01)
    reply, length = create_string_buffer(64), c_ulong(64)
    check(driver.IFDHPowerICC(c_ulong(1), c_ulong(POWER_UP), reply, byref(length)))
    command, length = bytes.fromhex("80D200000155"), c_ulong(64)
    check(driver.IFDHTransmitToICC(c_ulong(1), Header(1, 0), command, c_ulong(6), reply, byref(length), None))
    for lun in range(3):
        check(driver.IFDHCloseChannel(c_ulong(lun)))
    _ctypes.dlclose(driver._handle)
    return reply.raw[: length.value].hex()


cycle()  # Go's runtime opens a few descriptors once, and stays loaded.
before = len(os.listdir("/proc/self/fd"))
for _ in range(10):
    print(cycle(), "descriptors left:", len(os.listdir("/proc/self/fd")) - before)
