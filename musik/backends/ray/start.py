"""Starting an embedded Ray that stays on this machine, or joining a cluster.

Left alone, Ray listens on every interface and asks cloud metadata addresses where it is. What stops
that is read from Ray's source, and listed in docs/design.md: recheck it when Ray is upgraded.
"""

import contextlib
import ipaddress
import logging
import os
import secrets
import site
import socket
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from musik import signals
from musik.backends.interface import Backend, Listener
from musik.backends.isolation.server import ONE_THREAD
from musik.backends.options import ClusterOptions, available_cpus
from musik.backends.ray.janitor import janitor
from musik.errors import InputError, MusikError, describe
from musik.usercode.snapshot import CodeSnapshot

QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
}
LOOPBACK = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
_JOIN_SECONDS = 20.0
_INIT: dict[str, Any] = {"log_to_driver": False, "logging_level": logging.ERROR}


@contextlib.contextmanager
def _environment(values: Mapping[str, str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in values}
    os.environ.update(values)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextlib.contextmanager
def _ray(loopback: bool) -> Iterator[Any]:
    """Ray, set up for this sweep even if something imported it earlier, and shut down after."""
    with _environment(QUIET | (LOOPBACK if loopback else {})):
        with signals.deferred():  # Ray's compiled modules swallow what is raised as they load.
            import ray
            from ray._private import ray_constants
            from ray._raylet import AuthenticationTokenLoader  # type: ignore[attr-defined]

        before = ray_constants.ENABLE_RAY_CLUSTER
        ray_constants.ENABLE_RAY_CLUSTER = ray_constants.env_bool(next(iter(LOOPBACK)), True)
        AuthenticationTokenLoader.instance().reset_cache()
        try:
            yield ray
        finally:
            with signals.deferred():
                if ray.is_initialized():
                    ray.shutdown(wait_for_processes=True)
                ray_constants.ENABLE_RAY_CLUSTER = before
                AuthenticationTokenLoader.instance().reset_cache()


@contextlib.contextmanager
def _embedded(options: ClusterOptions) -> Iterator[None]:
    # Ray's sockets live under this folder, and a socket's path may not pass 107 bytes.
    short = len(os.fsencode(tempfile.gettempdir())) <= 24 and tempfile.gettempdir().isascii()
    with tempfile.TemporaryDirectory(
        prefix="musik-", dir=None if short else "/tmp", ignore_cleanup_errors=True
    ) as folder:
        # Only this file, in the daemons' home, stops the requests to cloud metadata addresses.
        (Path(folder) / "ray_bootstrap_config.yaml").write_text("{}")
        daemons = ONE_THREAD | {
            "HOME": folder,
            "MUSIK_REAL_HOME": str(Path.home()),
            "PYTHONUSERBASE": site.getuserbase(),
            "PYTHONPATH": os.pathsep.join(os.path.abspath(entry) for entry in sys.path),
        }
        token = {"RAY_AUTH_TOKEN": secrets.token_hex(32)}
        with janitor(folder) as started, _environment(token), _ray(loopback=True) as ray:
            with signals.deferred(), _environment(daemons):
                try:
                    ray.init(
                        "local",
                        num_cpus=options.cpus or available_cpus(),
                        include_dashboard=False,
                        _temp_dir=folder,
                        **_INIT,
                    )
                except Exception as error:
                    raise MusikError(f"Ray did not start: {describe(error)}") from None
            started()
            yield


def _reach(address: str) -> bool:
    """Check that something listens at ``address``, and say whether it is on loopback."""
    host, _, port = address.rpartition(":")
    if "://" in address or not host or not port.isdecimal() or not 0 < int(port) < 65536:
        raise InputError(
            f"address: got {address!r}, but it takes HOST:PORT of the head node, or auto "
            "(run musik on one of the cluster's nodes; ray:// is not supported)"
        )
    try:
        with socket.create_connection((host.strip("[]"), int(port)), timeout=5) as connection:
            return ipaddress.ip_address(connection.getpeername()[0]).is_loopback
    except (OSError, UnicodeError) as error:
        raise InputError(f"address: cannot reach a Ray cluster at {address}: {error}") from None


def _discover() -> str:
    """The address of the cluster that ``ray start`` last started or joined on this machine."""
    with _environment(QUIET):
        from ray._private.utils import read_ray_address

    address = os.environ.get("RAY_ADDRESS", "auto")
    address = read_ray_address() if address == "auto" else address
    if not address:
        raise InputError("address: auto found no Ray cluster on this machine; give HOST:PORT")
    return address


@contextlib.contextmanager
def _joined(address: str, wait: bool) -> Iterator[None]:
    while True:
        try:
            found = _discover() if address == "auto" else address
            loopback = _reach(found)
            break
        except InputError as error:
            if not wait or "cannot reach" not in str(error):
                raise
            logging.getLogger("musik").info("%s; trying again", error)
            threading.Event().wait(5)

    with _ray(loopback) as ray:
        errors: list[BaseException] = []

        def connect() -> None:
            try:
                ray.init(found, **_INIT)
            except BaseException as error:
                errors.append(error)

        # ray.init has no time limit of its own, and retries for minutes against a silent port.
        thread = threading.Thread(target=connect, daemon=True)
        thread.start()
        thread.join(_JOIN_SECONDS)
        if thread.is_alive():
            raise InputError(
                f"address: no Ray cluster answered at {found} within {_JOIN_SECONDS:g} s; "
                "check that this is the head's port, and that this machine is one of its nodes"
            )
        if errors:
            raise InputError(f"address: cannot join the cluster at {found}: {describe(errors[0])}")
        yield


def check_platform() -> None:
    """On Windows, Ray finds its home by ``USERPROFILE``, and would ask the metadata addresses."""
    if sys.platform == "win32":
        raise InputError(
            "backend: MusIK does not run Ray on native Windows, where it cannot be kept off the "
            "network; run it under WSL 2 (`wsl --install`), or pass --backend local"
        )


@contextlib.contextmanager
def ray_backend(
    options: ClusterOptions, snapshot: Callable[[bool], CodeSnapshot], listener: Listener
) -> Iterator[Backend]:
    """The backend on the caller's own Ray if one is running, else a joined or an embedded one.

    ``snapshot`` is told whether the workers may lack this machine's files.
    """
    check_platform()
    own = "ray" in sys.modules and sys.modules["ray"].is_initialized()
    embedded = not own and options.address in (None, "local")
    parcel = snapshot(not embedded)
    with contextlib.ExitStack() as stack:
        if embedded:
            stack.enter_context(_embedded(options))
        elif not own:
            stack.enter_context(_joined(str(options.address), options.wait))
        from musik.backends.ray.trials import RayBackend

        backend = RayBackend(options, parcel, embedded, listener)
        stack.callback(backend.close)
        yield backend
