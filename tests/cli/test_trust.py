import json

import pytest
from cryptography.hazmat.primitives.serialization import Encoding

from gateway.config.opcua import OpcUaConfig
from gateway.outputs.opcua.certificates import server_identity, thumbprint
from gateway.outputs.opcua.trust import TrustStore
from tests.support.cli import flowgw
from tests.support.opcua import identity

BUSES = "buses: {line1: {port: /dev/ttyUSB0, devices: {air: {model: aichi-trx, address: 1}}}}\n"


@pytest.fixture
def site(tmp_path):
    (tmp_path / "site.yaml").write_text(BUSES + "opcua: {listen: '127.0.0.1:4840'}\n")
    return tmp_path / "site.yaml"


def states(*arguments):
    done = flowgw("trust", *arguments, "--json")
    assert done.returncode == 0, done.stderr
    return {row["name"]: row["state"] for row in json.loads(done.stdout)}


def test_a_rejected_client_is_trusted_by_its_thumbprint_and_rejected_again(site):
    store, certificate = TrustStore(site.parent / "state"), identity().certificate
    server_identity(OpcUaConfig(), site.parent / "state", "plant")
    assert store.admit(certificate, "peer")
    assert f"rejected  {thumbprint(certificate)}" in flowgw("trust", site).stdout
    assert states(site, thumbprint(certificate)[:8].upper()) == {"flowgw plant": "server", "scada": "trusted"}
    assert store.admit(certificate, "peer") == 0
    assert states(site, thumbprint(certificate), "--reject")["scada"] == "rejected"
    assert store.admit(certificate, "peer")


def test_a_file_is_trusted_before_its_client_connects(site):
    (site.parent / "scada.pem").write_bytes(identity().certificate.public_bytes(Encoding.PEM))
    assert states(site, site.parent / "scada.pem") == {"scada": "trusted"}


def test_misuse(site):
    for argument, hint in ("0123456789", "neither a file nor"), (site, "not a certificate"), ("--reject", "needs a"):
        done = flowgw("trust", site, argument)
        assert done.returncode == 2 and hint in done.stderr
    site.write_text(BUSES)
    assert "no opcua section" in flowgw("trust", site).stderr
