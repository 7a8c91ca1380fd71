"""Finds the control groups whose limits hold for this process: those of a container, a Slurm job or a systemd unit."""

from contextlib import suppress
from pathlib import Path, PurePosixPath

MOUNT = Path("/sys/fs/cgroup")
MEMBERSHIP = Path("/proc/self/cgroup")


def own_groups(controller: str, mount: Path = MOUNT, membership: Path = MEMBERSHIP) -> list[Path]:
    """The folders of the process's group and of all above it, under cgroup v2 and under `controller` of v1.

    Some need not exist: a container may be told its place on the host, and have only its own group at the mount.
    """
    folders = [mount, mount / controller]
    with suppress(OSError, ValueError):
        for line in membership.read_text(errors="surrogateescape").splitlines():
            _, controllers, path = line.split(":", 2)  # As in cgroups(7). Those of v2 are not named.
            group = PurePosixPath(path.lstrip("/"))
            if (not controllers or controller in controllers.split(",")) and ".." not in group.parts:
                top = mount / controller if controllers else mount
                folders += [top / level for level in (group, *group.parents)]
    return list(dict.fromkeys(folders))
