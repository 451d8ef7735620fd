"""A PostgreSQL of our own, on loopback."""

import contextlib
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

from ispec_flows.servers.embedded import free_port


def find_programs():
    """Debian keeps them off the PATH."""
    found = shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
    return found and Path(found).resolve().parent


@contextlib.contextmanager
def postgres():
    """Yields its port, and the settings under which `createdb` reaches it. Its user is 'ispec'."""
    programs, port = find_programs(), free_port()
    owner = "nobody" if os.geteuid() == 0 else None  # it refuses to run as root
    with tempfile.TemporaryDirectory() as folder:
        if owner:
            shutil.chown(folder, owner)

        def run(program, *arguments):
            subprocess.run(
                [programs / program, *arguments], user=owner, cwd=folder, check=True, stdout=subprocess.DEVNULL
            )

        run("initdb", "--pgdata", "data", "--username", "ispec", "--auth", "trust", "--encoding", "UTF8", "--no-locale")
        options = f"-h 127.0.0.1 -p {port} -k {folder}"
        run("pg_ctl", "start", "--pgdata", "data", "--wait", "--log", "log", "--options", options)
        try:
            path = os.pathsep.join([str(programs), os.environ["PATH"]])
            yield port, {"PGHOST": "127.0.0.1", "PGPORT": str(port), "PGUSER": "ispec", "PATH": path}
        finally:
            run("pg_ctl", "stop", "--pgdata", "data", "--mode", "immediate")
