"""Hosts of our own: each has its own network, processes and name, and no route to anywhere else."""

import os
import secrets
import shutil
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
from support import until

_UNSHARE = ["unshare", "--net", "--uts", "--pid", "--fork", "--mount-proc", "--kill-child"]


def require(*programs):
    if missing := [
        name for name in ("unshare", "nsenter", "ip", *programs) if not shutil.which(name)
    ]:
        pytest.skip(f"needs {', '.join(missing)}")
    if subprocess.run([*_UNSHARE, "true"], capture_output=True).returncode:
        pytest.skip("needs the right to make namespaces, which root has")


class Host:
    """Ending its first process ends all that ran on it. It has its own /tmp/ray and hosts file."""

    def __init__(self, name, folder, token=None):
        self.name, self.folder = name, folder
        (home := folder / f"{name}-home").mkdir()
        self._holder = subprocess.Popen(
            [*_UNSHARE, "bash", "-c", "while :; do sleep 999 & wait; done"]
        )
        self.pid = until(psutil.Process(self._holder.pid).children)[0].pid
        until(psutil.Process(self.pid).children)
        self.env = {k: v for k, v in os.environ.items() if not k.startswith(("RAY_", "SLURM"))}
        self.env |= {"HOME": str(home), "MUSIK_BIN": str(Path(sys.executable).parent)}
        self.env |= {"RAY_AUTH_TOKEN": token or secrets.token_hex(32), "RAY_TMPDIR": "/run"}
        (hosts := home / "hosts").write_text(f"127.0.0.1 localhost {name}\n")
        self.run("mount", "--bind", hosts, "/etc/hosts")
        self.run("mount", "-t", "tmpfs", "none", "/run")
        self.run("hostname", name)
        self.run("ip", "link", "set", "lo", "up")

    def _enter(self, command, folder):
        there = ["env", "--chdir", folder or self.folder, *command]
        return [
            "nsenter",
            "--net",
            "--uts",
            "--pid",
            "--mount",
            "-t",
            *map(str, [self.pid, *there]),
        ]

    def run(self, *command, folder=None, **env):
        done = subprocess.run(
            self._enter(command, folder), env=self.env | env, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def start(self, *command, folder=None, **env):
        log = self.folder / f"{self.name}-{secrets.token_hex(3)}.log"
        with log.open("w") as output:
            process = psutil.Popen(
                self._enter(command, folder),
                env=self.env | env,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=subprocess.STDOUT,
            )
        process.output = log.read_text
        return process

    def connect(self, other):
        """A link between the two, on addresses that are set aside for documentation."""
        self.run("ip", "link", "add", "link0", "type", "veth", "peer", "name", "link1")
        move = [
            "nsenter",
            "--net",
            "-t",
            self.pid,
            "ip",
            "link",
            "set",
            "link1",
            "netns",
            other.pid,
        ]
        subprocess.run(list(map(str, move)), check=True)
        for number, host in enumerate((self, other)):
            host.address, host.link = f"192.0.2.{number + 1}", f"link{number}"
            host.run("ip", "address", "add", f"{host.address}/24", "dev", host.link)
            host.run("ip", "link", "set", host.link, "up")
            assert "default" not in host.run("ip", "route")

    def end(self):
        self._holder.kill()
        self._holder.wait()
