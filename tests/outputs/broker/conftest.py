import subprocess

import pytest

from tests.support.broker import broker, observer  # noqa: F401
from tests.support.broker_outputs import site  # noqa: F401
from tests.support.tools import require


@pytest.fixture(scope="session")
def certificates(tmp_path_factory):
    folder = tmp_path_factory.mktemp("certificates")

    def make(name, *options):
        command = f"req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -keyout {name}.key -out {name}.pem -days 2"
        arguments = [require("openssl"), *command.split(), "-subj", f"/CN={name}", *options]
        subprocess.run(arguments, cwd=folder, check=True, capture_output=True)

    signed = "-CA", "ca.pem", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:FALSE"
    make("ca", "-nodes", "-addext", "keyUsage=keyCertSign")
    make("stranger", "-nodes")
    make("broker", "-nodes", *signed, "-addext", "subjectAltName=IP:127.0.0.1")
    make("gateway", "-nodes", *signed)
    make("locked", "-passout", "pass:secret", *signed)
    return folder
