"""Tests a ticket machine's code with no hardware:

    goifd card new ultralight ticket.card
    goifd run --card ticket.card -- pytest

Needs pyscard and pytest (Debian: python3-pyscard, python3-pytest).
"""
import subprocess

import pytest
from smartcard.Exceptions import CardConnectionException, NoCardException
from smartcard.System import readers

RIDES_PAGE = 4


class Ticket:
    """The code under test. It counts the rides taken in one page of the ticket."""

    def __enter__(self):
        self.card = readers()[1].createConnection()  # the contactless slot
        self.card.connect()
        return self

    def __exit__(self, *_):
        self.card.disconnect()

    def send(self, *command):
        data, sw1, sw2 = self.card.transmit(list(command))
        assert (sw1, sw2) == (0x90, 0x00)
        return data

    def rides(self):
        return self.send(0xFF, 0xB0, 0x00, RIDES_PAGE, 4)[3]

    def ride(self):
        self.send(0xFF, 0xD6, 0x00, RIDES_PAGE, 4, 0, 0, 0, self.rides() + 1)


def card(*args):
    subprocess.run(["goifd", "card", *args], check=True)


@pytest.fixture(autouse=True)
def fresh_ticket():
    card("insert", "ticket.card")  # a copy, so no test sees another's rides


def test_a_ride_is_counted():
    with Ticket() as ticket:
        ticket.ride()
        assert ticket.rides() == 1


def test_no_ticket():
    card("eject")
    with pytest.raises(NoCardException), Ticket():
        pass


@pytest.mark.parametrize("when, rides", [("--pull-before", 0), ("--pull-after", 1)])
def test_a_failed_write_may_have_counted(when, rides):
    card("eject", when, "2")  # ride() reads, then writes
    with pytest.raises(CardConnectionException), Ticket() as ticket:
        ticket.ride()
    card("insert")  # the same ticket comes back
    with Ticket() as ticket:
        assert ticket.rides() == rides
