"""A real PostgreSQL and pgbouncer on loopback, as a pytest plugin. Ask for `location` to run a test on each store."""

import os
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import pytest
from real_models import missing

PASSWORD = "open-sesame-42"
_USER = "nobody" if hasattr(os, "geteuid") and os.geteuid() == 0 else None  # neither runs as root


def _program(name):
    debian = [*map(str, sorted(Path("/usr/lib/postgresql").glob("*/bin"), reverse=True)), "/usr/sbin"]
    return (
        shutil.which(name)
        or shutil.which(name, path=os.pathsep.join(debian))
        or missing(f"no {name} on the PATH")
    )


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Postgres:
    def __init__(self, durable=False):
        self.psycopg = pytest.importorskip("psycopg")
        initdb, self.control = _program("initdb"), _program("pg_ctl")
        self.folder, self.port, self.durable = Path(tempfile.mkdtemp()), free_port(), durable
        self.url = f"postgresql://me:{PASSWORD}@127.0.0.1:{self.port}/postgres"
        (self.folder / "password").write_text(PASSWORD)
        if _USER:
            shutil.chown(self.folder, _USER)
        self._run(
            initdb, "data", "--username=me", "--pwfile=password", "--auth=md5", "--no-sync", "-E", "UTF8"
        )
        self.start()

    def _run(self, *command, check=True):
        subprocess.run(command, cwd=self.folder, user=_USER, check=check, stdout=subprocess.DEVNULL)

    def start(self):
        options = f"-h 127.0.0.1 -p {self.port} -k '' -c fsync={self.durable}"
        self._run(self.control, "start", "-D", "data", "-l", "log", "-o", options)

    def crash(self, check=True):
        self._run(self.control, "stop", "-D", "data", "-m", "immediate", check=check)

    def execute(self, statement):
        with self.psycopg.connect(self.url, autocommit=True) as db:
            cursor = db.execute(statement)
            return cursor.fetchall() if cursor.description else None

    def close(self):
        self.crash(check=False)
        shutil.rmtree(self.folder)


@pytest.fixture(scope="session")
def postgres_server():
    server = Postgres()
    yield server
    server.close()


@pytest.fixture
def postgres(postgres_server, monkeypatch):
    """The server, without a journal."""
    monkeypatch.delenv("SCAFFOLD_JOURNAL_KEY", raising=False)
    postgres_server.execute("DROP SCHEMA IF EXISTS scaffold CASCADE")
    return postgres_server


@pytest.fixture(scope="session")
def pgbouncer(postgres_server):
    """The server's URL through pgbouncer, in transaction mode."""
    folder, port = postgres_server.folder, free_port()
    (folder / "users").write_text(f'"me" "{PASSWORD}"\n')
    (folder / "pgbouncer.ini").write_text(
        f"[databases]\n* = host=127.0.0.1 port={postgres_server.port}\n"
        f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\nauth_type = md5\n"
        "auth_file = users\npool_mode = transaction\ndefault_pool_size = 4\nserver_round_robin = 1\n"
        "server_login_retry = 1\n"
    )
    command = [_program("pgbouncer"), "-q", "pgbouncer.ini"]
    with subprocess.Popen(command, cwd=folder, user=_USER) as process:
        while process.poll() is None:
            with suppress(ConnectionError), socket.create_connection(("127.0.0.1", port)):
                break
            time.sleep(0.02)
        yield postgres_server.url.replace(f":{postgres_server.port}/", f":{port}/")
        process.kill()


STORES = ["sqlite", *(pytest.param(name, marks=pytest.mark.heavy) for name in ("postgres", "pgbouncer"))]


@pytest.fixture(params=STORES[:2])
def location(request, tmp_path):
    """An empty journal in each kind of store."""
    if request.param == "sqlite":
        return tmp_path / "runs.db"
    url = request.getfixturevalue("postgres").url
    return url if request.param == "postgres" else request.getfixturevalue("pgbouncer")
