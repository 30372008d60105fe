"""A backend that runs trials in the test's own process, for tests that patch what a trial runs."""

import contextlib

from threadpoolctl import threadpool_limits

from musik.errors import MusikError
from musik.trial.jobs import Runner


class DriverFault(BaseException):
    """Carries the driver's own error out through the trial."""


class Here:
    fatal = False
    report_seconds = 1.0
    device = "cpu"

    def __init__(self, assignment):
        self.runner, self._assignment = Runner(self.fatal, self.device), assignment

    def run(self, jobs, heavy, seconds):
        return [self.runner.run(job, seconds) for job in jobs]

    def host(self):
        return "cpu", 0.0

    def report(self, news, checkpoint):
        try:
            self._assignment.report(news, checkpoint)
        except MusikError as error:
            raise DriverFault(error) from None

    def explain(self, failure):
        return failure


class InProcess:
    def __init__(self):
        self._next = []

    def has_room(self):
        return not self._next

    def submit(self, assignment):
        self._next.append(assignment)

    def wait(self):
        assignment = self._next.pop()
        try:
            return [(assignment.key, assignment.work()(Here(assignment)))]
        except DriverFault as fault:
            raise fault.args[0] from None


@contextlib.contextmanager
def backend(*_):
    with threadpool_limits(1):
        yield InProcess()
