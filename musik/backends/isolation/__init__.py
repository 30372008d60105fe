"""Running code in a process that can be thrown away, on every backend.

An ``Isolate`` is the caller's end. It talks to a fork server, which has the installed packages
loaded and none of the user's code. The server forks a child for the calls, passes on what that says
and prints, and ends it with all that it started.
"""
