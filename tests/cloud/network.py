"""Hosts on one machine: each has its own network namespace and disk, and one link to a bridge.

The bridge, the hosts' names and all processes lie in outer namespaces, whose first process only reads a pipe
from us. So nothing touches the machine's network, and all is gone when we are, even if we are killed.
"""

import ctypes
import os
import shutil
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from tests.cloud.servers import environment, eventually, running
from tests.optional import absent

SUBNET = "198.18.0"  # Set aside for tests of networks (RFC 2544).
MTU = 9000
_PATH = os.pathsep.join([os.defpath, "/usr/sbin", "/sbin"])
_CLONE_NEWNET = 0x40000000
_UNSHARE = ["unshare", "--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc", "sh", "-ec"]
# `ip netns` keeps its names in /run.
_PROBE = """mount -t tmpfs tmpfs /run; ip netns add probe; ip link add switch type bridge
    ip link add near type veth peer name far; ip tuntap add mode tap"""
_OUTER = f"""mount -t tmpfs tmpfs /run; ip link add switch address 02:00:00:00:00:01 mtu {MTU} type bridge
    ip address add {SUBNET}.1/24 dev switch; ip link set switch up; echo ready; exec cat"""


@contextmanager
def network(folder):
    """Skips the test where this user or this kernel cannot make one."""
    if missing := [name for name in ("ip", "unshare", "nsenter") if not shutil.which(name, path=_PATH)]:
        absent(f"hosts in network namespaces need {', '.join(missing)}, from iproute2 and util-linux")
    options = {"env": {"PATH": _PATH}, "text": True}
    if (probe := subprocess.run([*_UNSHARE, _PROBE], capture_output=True, **options)).returncode:
        absent(f"network namespaces with veth and tap devices are not allowed here: {probe.stderr.strip()}")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([*_UNSHARE, _OUTER], **pipes, **options) as outer, ExitStack() as stack:
        try:
            assert outer.stdout.readline() == "ready\n"
            yield Network(folder, outer.pid, stack)
        finally:
            outer.stdin.close()
            outer.wait(60)


class Network:
    def __init__(self, folder, pid, stack):
        self.folder, self.stack, self.hosts = folder, stack, {}
        self._namespaces = spaces = f"/proc/{pid}/ns"
        self._enter = [
            shutil.which("nsenter", path=_PATH),
            *(f"--net={spaces}/net", f"--mount={spaces}/mnt", f"--pid={spaces}/pid_for_children"),
        ]

    def shell(self, script):
        """Run commands beside the bridge."""
        command = [*self._enter, "sh", "-ec", script]
        done = subprocess.run(command, env={"PATH": _PATH}, capture_output=True, text=True, timeout=120)
        assert done.returncode == 0, done.stderr

    def start(self, name, command, env):
        log = self.folder / f"{name}.log"
        env = env | {"PATH": os.pathsep.join([env["PATH"], _PATH])}
        process = self.stack.enter_context(running([*self._enter, *command], log, env))
        process.said = lambda: log.read_text(errors="replace")
        return process

    def call(self, function, *args, **kwargs):
        """Call a function in a thread whose new sockets lie on the bridge."""

        def inside():
            with open(f"{self._namespaces}/net") as namespace:
                if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), _CLONE_NEWNET):
                    raise OSError(ctypes.get_errno(), "cannot enter the bridge's namespace")
            return function(*args, **kwargs)

        with ThreadPoolExecutor(1) as thread:
            return thread.submit(inside).result()

    def add(self, name, delay=0.0):
        """A new host, whose link takes ``delay`` seconds each way."""
        host = self.hosts[name] = Host(self, name, f"{SUBNET}.{len(self.hosts) + 2}")
        if delay:
            command = [sys.executable, "-IS", Path(__file__).with_name("delay.py"), name, "far", str(delay)]
            cable = self.start(f"{name}-cable", command, environment(self.folder))
            assert eventually(cable.said, "a cable").startswith("ready"), cable.said()
        else:
            self.shell(f"ip link add name {name} type veth peer name far")
        self.shell(f"""ip netns add {name}
            ip link set dev far netns {name}
            ip link set dev {name} mtu {MTU} master switch up
            ip -n {name} address add {host.address}/24 dev far
            ip -n {name} link set dev far mtu {MTU} up
            ip -n {name} link set dev lo up""")
        return host


class Host:
    """Its processes find its ``disk`` in the place of the network's folder, which hides all the others."""

    def __init__(self, network, name, address):
        self.network, self.name, self.address, self.started = network, name, address, 0
        self.disk = network.folder / name
        (self.disk / "tmp").mkdir(parents=True)

    def start(self, *command, **env):
        home, self.started = self.network.folder, self.started + 1
        script = 'mount --bind "$0" "$HOME"; mount -t tmpfs tmpfs /dev/shm; cd "$HOME"; exec "$@"'
        return self.network.start(
            f"{self.name}-{self.started}",
            ["ip", "netns", "exec", self.name, "sh", "-ec", script, self.disk, *command],
            env | environment(home, TMPDIR=str(home / "tmp")),
        )

    def run(self, *command, **env):
        """What a command said, which must succeed."""
        process = self.start(*command, **env)
        assert process.wait(1800) == 0, process.said()
        return process.said()

    def cut_off(self):
        """Its packets vanish, and neither side is told."""
        self.network.shell(f"ip link set dev {self.name} nomaster")

    def reconnect(self):
        self.network.shell(f"ip link set dev {self.name} master switch")

    def kill(self):
        self.network.shell(f"kill -9 $(ip netns pids {self.name})")

    def round_trip(self, patience=30):
        """The seconds in which it refuses a connection from the bridge, or None if it gives no answer."""

        def knock():
            began = time.monotonic()
            with suppress(OSError):
                try:
                    socket.create_connection((self.address, 9), patience).close()
                except ConnectionRefusedError:
                    return time.monotonic() - began

        return self.network.call(knock)
