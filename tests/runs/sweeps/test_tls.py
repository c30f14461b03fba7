"""A sweep on a Dask cluster that requires TLS, on loopback."""

import shutil
import subprocess
from pathlib import Path

import dask.config
import pytest
from distributed import LocalCluster, Security

from tests.support import CIRCLE, mentions, write
from vptori_cli import open_run

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not shutil.which("openssl"), reason="openssl makes the certificates"),
]
SWEEP = CIRCLE + "sweep: {epsilon.stop: [0.1]}\n"


def certificate(name):
    """Make a self-signed certificate, and return the paths of it and its key."""
    cert, key = (str(Path(f"{name}.{suffix}").resolve()) for suffix in ("crt", "key"))
    command = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-days", "1", "-subj", "/CN=test"]
    subprocess.run([*command, "-out", cert, "-keyout", key], check=True, capture_output=True)
    return cert, key


def configured(cert, key):
    settings = {"ca-file": cert, "client.cert": cert, "client.key": key}
    return dask.config.set({f"distributed.comm.tls.{name}": value for name, value in settings.items()})


@pytest.fixture
def secure():
    """The address of a scheduler with one worker, and the certificate and key that it accepts."""
    cert, key = certificate("cluster")
    files = {f"tls_{role}_cert": cert for role in ("client", "scheduler", "worker")}
    files |= {f"tls_{role}_key": key for role in ("client", "scheduler", "worker")}
    security = Security(require_encryption=True, tls_ca_file=cert, **files)
    places = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": "dask"}
    with LocalCluster(n_workers=1, threads_per_worker=1, protocol="tls://", security=security, **places) as local:
        yield local.scheduler_address, cert, key


def test_a_sweep_takes_its_certificates_from_the_configuration(cli, secure):
    address, cert, key = secure
    with configured(cert, key):
        (row,) = cli.json("sweep", write(SWEEP), "-o", "out", "--scheduler", address)["cases"]
    assert address.startswith("tls://127.0.0.1")
    assert open_run(Path("out", Path(row["run"]).name)).status == "complete"


def test_missing_or_wrong_certificates_are_explained(cli, secure):
    address, *_ = secure
    arguments = "sweep", write(SWEEP), "-o", "out", "--scheduler", address
    assert mentions(cli(*arguments, status=2).stderr, "TLS distributed.comm.tls")
    with configured(*certificate("other")):
        assert mentions(cli(*arguments, status=2).stderr, "scheduler certificate")
    with configured("absent.crt", "absent.key"):
        assert mentions(cli(*arguments, status=2).stderr, "scheduler file")
    with dask.config.set({"distributed.comm.require-encryption": True}):
        plain = address.replace("tls", "tcp")
        assert mentions(cli(*arguments[:-1], plain, status=2).stderr, "encryption")
    assert not Path("out").exists()
