"""Objects that a program sends to the process of a trial."""

import ctypes
import subprocess
import sys

from musik.usercode import values


def test_an_array_of_ctypes_arrives_with_its_contents():
    sent = values.pickled({"grid": ((ctypes.c_int * 2) * 2)((1, 2), (3, 4))})
    code = "import pickle, sys; print(*map(list, pickle.load(sys.stdin.buffer)['grid']))"
    printed = subprocess.check_output([sys.executable, "-c", code], input=sent)
    assert printed.strip() == b"[1, 2] [3, 4]"
