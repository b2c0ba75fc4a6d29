"""Each engine as a function that takes a pandas frame. Servers listen on the loopback address.

A test that takes `engine` runs on every engine. Polars is quick, but the others take up to several
seconds for each case. So where several cases send the same kind of query, the mark ``also_on``
shares them out, and each engine gets at least one. A test of types or of a dialect has no such
mark. What the marks leave out is ``slow`` on DuckDB, and ``exhaustive`` on Ibis and the servers.
"""

import glob
import itertools
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

SERVERS = ["spark", "spark_connect", "postgres"]
ENGINES = ["duckdb", "polars", "ibis", *SERVERS]
SPARK = {
    # On small tables, Java's optimizing compiler and parallel collector cost more than they save.
    "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC",
    # Otherwise PySpark tells Java which line of Python made each column.
    "spark.python.sql.dataFrameDebugging.enabled": "false",
    "spark.driver.host": "127.0.0.1",
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
    "spark.sql.shuffle.partitions": "2",
}


def pytest_itemcollected(item):
    """Keep a server's tests in one worker, and mark the cases that ``also_on`` leaves out."""
    parameters = item.callspec.params if hasattr(item, "callspec") else {}
    name = parameters.get("engine_name")
    if name in SERVERS:
        item.add_marker(pytest.mark.servers)
        item.add_marker(pytest.mark.xdist_group(name))

    marks = list(item.iter_markers("also_on"))
    wanted = {"polars"}
    for mark in marks:
        wanted.update(mark.args)
    assert wanted <= set(ENGINES), f"also_on names an unknown engine in {item.nodeid}"
    if marks and name not in wanted:
        item.add_marker(pytest.mark.slow if name == "duckdb" else pytest.mark.exhaustive)


def arrow(frame):
    pa = pytest.importorskip("pyarrow")
    return pa.Table.from_pandas(frame, preserve_index=False).replace_schema_metadata()


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextmanager
def serving(command, folder, ready, **keywords):
    """Run a server for the length of a block, which starts when its log says `ready`."""
    log = folder / "log"
    with log.open("w") as file:
        server = subprocess.Popen(command, cwd=folder, stdout=file, stderr=file, **keywords)
    try:
        deadline = time.monotonic() + 300
        while ready not in log.read_text():
            assert server.poll() is None and time.monotonic() < deadline, log.read_text()
            time.sleep(0.25)
        yield
    finally:
        server.terminate()
        server.wait()


def spark_sql():
    if not (shutil.which("java") or os.environ.get("JAVA_HOME")):
        pytest.skip("Spark needs Java, and there is none")
    os.environ |= {"SPARK_LOCAL_IP": "127.0.0.1", "PYSPARK_PYTHON": sys.executable}
    return pytest.importorskip("pyspark.sql", reason="Spark needs the 'spark' extra")


@pytest.fixture(scope="session")
def spark_session(tmp_path_factory):
    settings = SPARK | {"spark.sql.warehouse.dir": str(tmp_path_factory.mktemp("warehouse"))}
    session = spark_sql().SparkSession.builder.master("local[2]").config(map=settings).getOrCreate()
    yield session
    session.stop()


@pytest.fixture(scope="session")
def spark_connect_session(tmp_path_factory):
    """A client of a Spark Connect server that runs in a process of its own."""
    home, port = Path(spark_sql().__file__).parents[1], free_port()
    pytest.importorskip("grpc", reason="Spark Connect needs the 'servers' extra")
    from pyspark.sql.connect.session import SparkSession

    settings = SPARK | {
        "spark.connect.grpc.binding.address": "127.0.0.1",
        "spark.connect.grpc.binding.port": port,
    }
    command = [home / "bin" / "spark-submit", "--master", "local[2]"]
    command += ["--class", "org.apache.spark.sql.connect.service.SparkConnectServer"]
    command += [f"--conf={key}={value}" for key, value in settings.items()]
    folder = tmp_path_factory.mktemp("connect")
    environment = os.environ | {"SPARK_HOME": str(home)}
    with serving([*command, "spark-internal"], folder, "Connect server started", env=environment):
        session = SparkSession(f"sc://127.0.0.1:{port}")
        yield session
        session.stop()


@pytest.fixture(scope="session")
def postgres_connection():
    """An Ibis connection to a new PostgreSQL cluster. PostgreSQL refuses to run as root."""
    ibis = pytest.importorskip("ibis")
    pytest.importorskip("psycopg", reason="PostgreSQL needs the 'servers' extra")
    found = shutil.which("initdb") or max(glob.glob("/usr/lib/postgresql/*/bin/initdb"), default="")
    if not found:
        pytest.skip("PostgreSQL is not installed")
    programs, port = Path(found).resolve().parent, free_port()
    user = "nobody" if os.geteuid() == 0 else None
    with tempfile.TemporaryDirectory() as folder:
        if user:
            shutil.chown(folder, user)
        create = [programs / "initdb", "-D", "data", "-A", "trust", "-U", "test", "-E", "UTF8"]
        subprocess.run([*create, "--locale=C", "-N"], cwd=folder, user=user, check=True)
        command = [programs / "postgres", "-D", "data", "-h", "127.0.0.1", "-p", str(port)]
        with serving([*command, "-k", folder, "-F"], Path(folder), "ready to accept", user=user):
            connection = ibis.postgres.connect(
                host="127.0.0.1", port=port, user="test", database="postgres"
            )
            yield connection
            connection.disconnect()


@pytest.fixture
def duckdb_connection():
    with pytest.importorskip("duckdb").connect() as connection:
        yield connection


@pytest.fixture
def ibis_connection():
    pytest.importorskip("duckdb")
    return pytest.importorskip("ibis").duckdb.connect()


_numbers = itertools.count()


@pytest.fixture(params=ENGINES)
def engine_name(request):
    """Each engine's name in turn. A test that parametrizes this runs on those engines alone."""
    return request.param


@pytest.fixture
def engine(engine_name, request):
    """A function that puts a pandas frame in the engine."""
    if engine_name == "polars":
        polars = pytest.importorskip("polars")
        return lambda frame: polars.from_arrow(arrow(frame)).lazy()
    if engine_name.startswith("spark"):
        session = request.getfixturevalue(f"{engine_name}_session")
        from pyspark.sql.pandas.types import from_arrow_schema

        def upload(frame):
            table = arrow(frame)  # Spark Connect infers no schema from a table with no rows.
            schema = None if len(table) else from_arrow_schema(table.schema)
            return session.createDataFrame(table, schema)

        return upload
    connection = request.getfixturevalue(f"{engine_name}_connection")
    if engine_name == "duckdb":
        return lambda frame: connection.from_arrow(arrow(frame))

    def create(frame):
        name = f"table{next(_numbers)}"
        if engine_name == "ibis":
            connection.con.from_arrow(arrow(frame)).create(name)
            return connection.table(name)
        # Ibis cannot upload columns with every name.
        plain = {column: f"column{k}" for k, column in enumerate(frame)}
        connection.create_table(name, arrow(frame.rename(columns=plain)))
        for column, stand_in in plain.items():
            quoted = column.replace('"', '""')
            connection.con.execute(f'ALTER TABLE {name} RENAME {stand_in} TO "{quoted}"')
        return connection.table(name)

    return create
