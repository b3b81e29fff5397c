"""Run the steps of deploy/Dockerfile without Docker, and then use the result as the chart's pods do.

    sudo python scripts/try_dockerfile.py FOLDER

Debian's own Python, in a root from debootstrap, stands in for the base image. FOLDER gets about 3 GB.
"""

import argparse
import os
import platform
import re
import shlex
import shutil
import ssl
import subprocess
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

TOP = Path(__file__).resolve().parents[1]
DOCKERFILE = TOP / "deploy/Dockerfile"
PATH = "/usr/local/bin:/usr/local/sbin:/usr/sbin:/usr/bin:/sbin:/bin"
TRUSTED = "etc/ssl/certs/ca-certificates.crt"

# A pod has a read-only root and an empty /tmp. This one has no network either.
AS_A_POD = (
    'mount --bind "$0" "$0"; mount -o remount,bind,ro "$0"; mount -t tmpfs tmpfs "$0/tmp"; ip link set lo up'
)
CHECKS = """set -ex
test "$(id -u)" = 10001
cp -R /var/cache/aerocomp /tmp/kernels
export HOME=/tmp AEROCOMP_CACHE_DIR=/tmp/kernels
find /tmp/kernels -type f -printf '%p %T@\\n' | sort >/tmp/before
grep -c '[.]nbc ' /tmp/before
aerocomp demo --output /tmp/demo
find /tmp/kernels -type f -printf '%p %T@\\n' | sort | diff /tmp/before -
for command in 'dask scheduler' 'dask worker' 'aerocomp run' 'aerocomp publish' date; do
    $command --help >/dev/null
done
"""


@dataclass
class Stage:
    root: Path
    env: dict[str, str]
    args: dict[str, str] = field(default_factory=dict)
    user: str = "0"
    workdir: str = "/"

    def inside(self, path: str) -> Path:
        return self.root / os.path.join(self.workdir, path).lstrip("/")

    def run(self, script: str, env: dict[str, str], as_a_pod: bool = False) -> None:
        accounts = (line.split(":") for line in self.inside("/etc/passwd").read_text().splitlines())
        _, _, uid, gid, _, home, _ = next(one for one in accounts if self.user in (one[0], one[2]))
        mounts = [AS_A_POD] * as_a_pod + ['mount -t proc proc "$0/proc"; mount -t tmpfs tmpfs "$0/dev/shm"']
        variables = (f"{name}={value}" for name, value in ({"HOME": home} | env | self.env).items())
        call(
            *("unshare", "--mount", "--pid", "--fork", "--kill-child", *["--net"] * as_a_pod),
            *("sh", "-ec", "; ".join([*mounts, 'exec "$@"']), self.root),
            *("chroot", f"--userspec={uid}:{gid}", self.root),
            *("env", "-i", f"--chdir={self.workdir}", *variables, "/bin/sh", "-c", script),
        )

    def end_layer(self) -> None:
        """A layer is a tar file, which keeps whole seconds."""
        for folder, _, names in os.walk(self.root):
            for path in (os.path.join(folder, name) for name in names):
                if (time := os.lstat(path).st_mtime_ns) % 10**9:
                    os.utime(path, (time // 10**9,) * 2, follow_symlinks=False)


def call(*command: str | Path) -> None:
    if status := subprocess.run(command).returncode:
        raise SystemExit(f"The last step failed with status {status}.")


def instructions() -> Iterator[list[str]]:
    text = re.sub(r"(?m)^\s*#.*\n", "", DOCKERFILE.read_text()).replace("\\\n", "")
    return (line.split(maxsplit=1) for line in text.splitlines() if line.strip())


def expand(text: str, values: dict[str, str]) -> list[str]:
    pattern = r"\$(?:(\w+)|\{(\w+)(?::-([^}]*))?\})"
    return shlex.split(re.sub(pattern, lambda one: values.get(one[1] or one[2]) or one[3] or "", text))


def copy_context(target: Path) -> None:
    """The last line of the ignore file that matches a path, or a folder above it, decides."""
    globs, rules = {"**/": "(.*/)?", "*": "[^/]*", "?": "[^/]"}, []
    for line in Path(f"{DOCKERFILE}.dockerignore").read_text().split():
        parts = re.split(r"(\*\*/|\*|\?)", line.removeprefix("!"))
        rules.append(("".join(globs.get(one, re.escape(one)) for one in parts) + "(/.*)?", line[0] == "!"))
    for folder, _, names in os.walk(TOP):
        for name in (Path(folder, name).relative_to(TOP) for name in names):
            if next((kept for rule, kept in reversed(rules) if re.fullmatch(rule, str(name))), True):
                (target / name).parent.mkdir(parents=True, exist_ok=True)
                shutil.copy2(TOP / name, target / name)


def debian(folder: Path, suite: str, mirror: str | None) -> Stage:
    """It trusts the certificates that this machine does, and is kept for the next call."""
    root = folder / suite
    if not (python := root / "usr/local/bin/python").is_symlink():
        packages = "--include=python3,python3-venv,ca-certificates"
        call("debootstrap", "--variant=minbase", packages, suite, root, *filter(None, [mirror]))
        shutil.copy(ssl.get_default_verify_paths().cafile or f"/{TRUSTED}", root / TRUSTED)
        (root / "dev/shm").mkdir(exist_ok=True)
        python.symlink_to("/usr/bin/python3")
    return Stage(root, {"PATH": PATH})


def build(base: Stage, folder: Path, given: dict[str, str], env: dict[str, str]) -> Stage:
    copy_context(folder / "context")
    stages: dict[str, Stage] = {}
    stage = top = Stage(folder, {}, {"TARGETARCH": "arm64" if platform.machine() == "aarch64" else "amd64"})
    for number, (verb, text) in enumerate(instructions()):
        print(f"==> {verb} {text}", flush=True)
        words = expand(text, top.args if verb == "FROM" else stage.args | stage.env)
        if verb == "FROM":
            if not (parent := stages.get(words[0])):
                parent, version = base, base.inside("/usr/bin/python3").readlink().name.removeprefix("python")
                if words[0] != f"python:{version}-slim":
                    raise SystemExit(
                        f"Python {version} cannot stand in for {words[0]}: choose another --suite."
                    )
            stage = stages[words[-1]] = replace(parent, root=folder / str(number), args={})
            call("cp", "-a", parent.root, stage.root)
        elif verb == "ARG":
            name, _, default = words[0].partition("=")
            stage.args[name] = given.get(name, default)
        elif verb == "ENV":
            stage.env = stage.env | pairs(words)
        elif verb == "USER":
            stage.user = words[0]
        elif verb == "WORKDIR":
            stage.workdir = os.path.join(stage.workdir, words[0])
        elif verb == "COPY":
            origin = folder / "context"
            if words[0].startswith("--from="):
                origin = stages[words.pop(0).removeprefix("--from=")].root
            target = stage.inside(words[-1])
            for source in (origin / word.lstrip("/") for word in words[:-1]):
                (target if source.is_dir() or words[-1][-1] == "/" else target.parent).mkdir(
                    0o755, True, True
                )
                call("cp", "-a", f"{source}/." if source.is_dir() else source, target)
            stage.end_layer()
        elif verb == "RUN":
            stage.run(text, env | stage.args)
            stage.end_layer()
        elif verb == "CMD":
            stage.run(shlex.join(re.findall(r'"([^"]*)"', text)) + " >/dev/null", {}, as_a_pod=True)
        else:
            raise SystemExit(f"{DOCKERFILE}: this script does not know {verb}.")
    return stage


def pairs(words: list[str]) -> dict[str, str]:
    return {name: value for name, _, value in (word.partition("=") for word in words)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    repeated = {"action": "append", "default": [], "metavar": "NAME=VALUE"}
    parser.add_argument("folder", type=Path)
    parser.add_argument("--suite", default="trixie", help="the Debian that has the Dockerfile's Python")
    parser.add_argument("--mirror", help="by default, debootstrap's own")
    parser.add_argument("--build-arg", **repeated, help="as for docker build")
    parser.add_argument("--env", **repeated, help="for the RUN steps only, such as PIP_INDEX_URL")
    options = parser.parse_args()
    if os.geteuid() or not shutil.which("debootstrap"):
        parser.error("it needs root, and debootstrap on PATH")
    folder = options.folder.resolve()
    base = debian(folder, options.suite, options.mirror)
    stages = Path(tempfile.mkdtemp(prefix="stages-", dir=folder))
    image = build(base, stages, pairs(options.build_arg), pairs(options.env))
    print("==> As in a pod", flush=True)
    image.run(CHECKS, {}, as_a_pod=True)
    print(f"Every step passed, and a second run compiled nothing. The image's files are in {image.root}.")


if __name__ == "__main__":
    main()
