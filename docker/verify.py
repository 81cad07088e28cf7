#!/usr/bin/env python3
"""Replay the Dockerfile in a minimal Debian root, without Docker, and run an example there.

Run it as root on Debian or Ubuntu, with debootstrap installed. A root that is already there is used
again: its system packages are kept, and everything from the first ENV on is repeated.
"""

import argparse
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from dataclasses import dataclass, field
from pathlib import Path

PROJECT = Path(__file__).resolve().parent.parent
# The image is pinned to a point release, but debootstrap knows only the name of each major one.
SUITES = {"13": "trixie"}
CERTIFICATES = "/etc/ssl/certs/ca-certificates.crt"
NETWORK_VARIABLES = ("http_proxy", "https_proxy", "no_proxy", "PIP_INDEX_URL", "PIP_DEFAULT_TIMEOUT")
# The mounts live in a namespace of their own, so they end with the command and the root is safe to delete.
ENTER = """
root=$1; user=$2; shift 2
mount -t proc proc "$root/proc" && mount -t sysfs -o ro sysfs "$root/sys" || exit
mount -t tmpfs -o size=64m shm "$root/dev/shm" || exit
exec chroot --userspec="$user:$user" "$root" "$@"
"""


@dataclass
class Image:
    """The root, and the state that a Dockerfile's instructions build up."""

    root: Path
    user: str = "root"
    workdir: str = "/"
    env: dict[str, str] = field(default_factory=lambda: {"PATH": "/usr/local/bin:/usr/sbin:/usr/bin"})

    def path(self, inside: str) -> Path:
        return self.root / Path(self.workdir, inside).relative_to("/")

    def run(self, *command: str) -> None:
        env = {name: os.environ[name] for name in NETWORK_VARIABLES if name in os.environ}
        env |= {"HOME": "/root" if self.user == "root" else f"/home/{self.user}"}
        env |= {"PIP_CERT": "/etc/host-certificates.crt"} | self.env
        isolated = ["unshare", "--mount", "--pid", "--fork", "--kill-child", "sh", "-c", ENTER, "sh"]
        clean = ["env", "-i", f"--chdir={self.workdir}", *(f"{name}={value}" for name, value in env.items())]
        if subprocess.run([*isolated, self.root, self.user, *clean, *command]).returncode:
            sys.exit(f"failed in {self.root}: {shlex.join(command)}")

    def apply(self, word: str, rest: str) -> None:
        print(f"==> {word} {rest}", flush=True)
        if word == "RUN":
            self.run("sh", "-c", rest)
        elif word == "COPY":
            *sources, target = rest.split()
            self.path(target).mkdir(parents=True, exist_ok=True)
            for source in (path for pattern in sources for path in PROJECT.glob(pattern)):
                if source.is_dir():
                    ignore = shutil.ignore_patterns("__pycache__")
                    shutil.copytree(source, self.path(target), ignore=ignore, dirs_exist_ok=True)
                else:
                    shutil.copy(source, self.path(target))
        elif word == "ENV":
            for name, value in (pair.split("=", 1) for pair in shlex.split(rest)):
                self.env[name] = re.sub(r"\$(\w+)", lambda match: self.env[match[1]], value)
        elif word == "USER":
            self.user = rest
        elif word == "WORKDIR":
            self.workdir = rest
        elif word != "CMD":
            sys.exit(f"the Dockerfile has {word}, which this script cannot replay")


def instructions() -> list[list[str]]:
    text = re.sub(r"(?m)^\s*#.*\n", "", (PROJECT / "docker/Dockerfile").read_text()).replace("\\\n", " ")
    return [" ".join(line.split()).split(" ", 1) for line in text.splitlines() if line.strip()]


def apt_mirror() -> list[str]:
    """This machine's Debian mirror; without one, debootstrap takes its own default."""
    command = ["apt-get", "indextargets", "--format", "$(REPO_URI)", "Label: Debian"]
    return subprocess.run(command, capture_output=True, text=True).stdout.split()[:1]


def prepare_system(image: Image, steps: list[list[str]], mirror: list[str]) -> None:
    """Make the base that FROM names and run the system's steps, unless this root has had them."""
    stamp = image.root / "etc/fem-dot-steps.json"
    if stamp.exists() and json.loads(stamp.read_text()) == steps:
        return
    if image.root.exists() and any(image.root.iterdir()):
        sys.exit(f"{image.root} was not made from these system steps; remove it, or name another folder")
    suite = SUITES[steps[0][1].removeprefix("debian:").partition(".")[0]]
    subprocess.run(["debootstrap", "--variant=minbase", suite, image.root, *mirror], check=True)
    # Docker lends a container the host's name resolution; the certificates let pip through a proxy.
    shutil.copy("/etc/hosts", image.path("/etc/hosts"))
    shutil.copy(os.environ.get("PIP_CERT", CERTIFICATES), image.path("/etc/host-certificates.crt"))
    for step in steps[1:]:
        image.apply(*step)
    stamp.write_text(json.dumps(steps))


def run_demo(image: Image, command: list[str]) -> None:
    """Run the image's own command, which must draw its figure and find all its forms compiled."""
    cache = image.path(image.env["XDG_CACHE_HOME"]) / "fenics"
    compiled = set(cache.glob("*.so"))
    out = image.path(command[-1])
    shutil.rmtree(out, ignore_errors=True)
    print(f"==> as {image.user}: {shlex.join(command)}", flush=True)
    image.run(*command)
    if missing := [name for name in ("result.vtu", "figure.png", "fit.png") if not (out / name).exists()]:
        sys.exit(f"the example did not write {', '.join(missing)}")
    if (out / "figure.png").stat().st_uid == 0:
        sys.exit("the example ran as root")
    if late := set(cache.glob("*.so")) - compiled:
        sys.exit(f"the example compiled {len(late)} forms that the image should have had")
    print(f"Verified: the example used the {len(compiled)} compiled forms and drew {out / 'figure.png'}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("root", type=Path, help="folder for the Debian root, about 2 GB")
    parser.add_argument("--mirror", help="Debian mirror; by default the one that apt uses here")
    arguments = parser.parse_args()
    if os.geteuid() != 0 or not shutil.which("debootstrap"):
        parser.error("run this as root, with the package debootstrap installed")
    image, steps = Image(arguments.root.resolve()), instructions()
    system = [word for word, _ in steps].index("ENV")
    prepare_system(image, steps[:system], [arguments.mirror] if arguments.mirror else apt_mirror())
    # Forms that an earlier run compiled must not stand in for those that the Dockerfile misses.
    for cache in image.root.glob("var/cache/*/fenics"):
        shutil.rmtree(cache)
    for step in steps[system:]:
        image.apply(*step)
    run_demo(image, json.loads(dict(steps)["CMD"]))


if __name__ == "__main__":
    main()
