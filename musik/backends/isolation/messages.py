"""What passes between an isolate, its server and its child. They take turns to speak."""

import enum
from multiprocessing.connection import Connection


class Kind(bytes, enum.Enum):
    """A message's first byte. The server passes on the rest without unpickling it."""

    ADOPT = b"a"  # To the server: the surroundings of the children to come.
    CALL = b"c"  # Either way: a function and its arguments.
    RETURN = b"r"  # Either way: a value, and an error.
    TELL = b"t"  # From the child: a call that needs no answer.
    PRINTED = b"p"  # From the server: the child's stdout and stderr, in the order of writing.
    PARTING = b"i"  # From the child to the server, as it ends.
    END = b"q"
    ENDED = b"x"  # From the server: the child's exit code, and where it crashed.


def send(connection: Connection, kind: Kind, content: bytes = b"") -> None:
    """Send one message."""
    connection.send_bytes(kind.value + content)


def receive(connection: Connection) -> tuple[Kind, bytes]:
    """Wait for one. If the other end has gone, it raises ``EOFError`` or ``OSError``."""
    message = connection.recv_bytes()
    return Kind(message[:1]), message[1:]
