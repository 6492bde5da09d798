import json
from pathlib import Path

import pytest
import yaml
from jsonschema import Draft202012Validator

from gateway.config.json_schema import mapping_schema, site_schema
from gateway.mapping.catalog import BUILT_IN, Catalog

SCHEMAS = Path(__file__).parents[2] / "schemas"

SITE = """
x-air: &air {model: aichi-trx, poll_interval: 500ms}
name: ${NAME:-a}
mapping_dirs: [mine]
buses:
  one:
    port: /dev/ttyUSB0
    baud: ${BAUD}
    parity: EVEN
    echo: 'yes'
    devices:
      air: {<<: *air, address: 1, settings_interval: 60, write_budget: {per_day: 2.5}}
      gas: {model: aichi-ux, address: '2', poll_interval: 1, options: {size: ux40, pressure_sensor: true}}
      own: {model: my-meter, address: 3, options: {bore: 25}, units: {total: L}, access: Read}
reading_log: {max_size: 2GB}
mqtt: {url: 'mqtt://broker', username: a, password: 1234}
opcua: {listen: '0.0.0.0:4840', anonymous: '${ANONYMOUS}'}
users:
  alice: {password_hash: '${HASH}', access: service}
"""


def faults(schema, text):
    return [error.message for error in Draft202012Validator(schema).iter_errors(yaml.safe_load(text))]


@pytest.fixture(scope="module")
def site():
    return site_schema()


@pytest.mark.parametrize(("kind", "build"), [("site", site_schema), ("mapping", mapping_schema)])
def test_the_committed_schemas_are_valid_and_current(kind, build):
    committed = json.loads((SCHEMAS / f"{kind}.schema.json").read_text())
    Draft202012Validator.check_schema(committed)
    assert committed == build(), f"run: flowgw schema {kind} > schemas/{kind}.schema.json"


def test_what_people_write_is_accepted(site):
    assert faults(site, SITE) == []


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("settings_interval", "setting_interval"),
        ("EVEN", "mark"),
        ("500ms", "soon"),
        ("address: 1", "address: 248"),
        ("size: ux40, ", ""),
        ("ux40", "UX41"),
        ("per_day: 2.5", "per_day: -1"),
        ("0.0.0.0:4840", "0.0.0.0"),
    ],
)
def test_mistakes_are_marked(site, old, new):
    assert len(faults(site, SITE.replace(old, new))) == 1


def test_the_built_in_models_are_offered(site):
    assert site["$defs"]["DeviceSection"]["properties"]["model"]["anyOf"][0] == {"enum": Catalog().ids}


def test_the_built_in_mappings_fit_their_schema():
    schema = mapping_schema()
    for path in BUILT_IN.glob("*.yaml"):
        assert faults(schema, path.read_text()) == []
    assert faults(schema, path.read_text().replace("holding:", "holdng:"))
