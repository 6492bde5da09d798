import pytest
from pydantic import ValidationError

from gateway.config.opcua import OpcUaConfig
from gateway.model.access import Access


def test_the_defaults_are_closed():
    config = OpcUaConfig()
    assert (str(config.listen), config.allow_unencrypted, config.anonymous) == ("0.0.0.0:4840", False, Access.NONE)


@pytest.mark.parametrize(
    ("settings", "hint"),
    [
        ({"cert_file": "a.der"}, "give both or neither"),
        ({"cert_file": "a.der", "key_file": "a.key", "host_names": ["gw"]}, "leave them out"),
        ({"host_names": ["opc.tcp://gw:4840"]}, "leave out any scheme and port"),
    ],
)
def test_contradictions_are_refused(settings, hint):
    with pytest.raises(ValidationError, match=hint):
        OpcUaConfig(**settings)
