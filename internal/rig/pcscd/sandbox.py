"""sandbox.py UID COMMAND... runs a command as pcscd's unit does from 2.3.2 on: with no capabilities,
a private umask, and death by SIGSYS for a system call outside the unit's filter."""

import os
import subprocess
import sys

import seccomp

groups = {}
for line in subprocess.check_output(["systemd-analyze", "syscall-filter"], text=True, stderr=subprocess.DEVNULL).splitlines():
    if line.startswith("@"):
        members = groups.setdefault(line.strip(), [])
    elif line.startswith("#"):
        members = []
    elif line.strip() and not line.strip().startswith("#"):
        members.append(line.strip())


def calls(name):
    return set().union(*map(calls, groups[name])) if name.startswith("@") else {name}


allowed = seccomp.SyscallFilter(seccomp.KILL_PROCESS)
for call in calls("@system-service") - calls("@resources") - calls("@privileged"):
    if seccomp.resolve_syscall(seccomp.Arch.NATIVE, call) >= 0:
        allowed.add_rule(seccomp.ALLOW, call)

uid = int(sys.argv[1])
if uid != os.getuid():
    os.setgroups([])
    os.setgid(uid)
    os.setuid(uid)
os.umask(0o077)
allowed.load()
os.execvp(sys.argv[2], sys.argv[2:])
