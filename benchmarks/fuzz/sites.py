"""A site file raises only FileError. Loading one opens no port and no connection."""

from functools import cache
from pathlib import Path
from unittest.mock import patch

from benchmarks.fuzz.words import YAML
from gateway.config.passwords import hash_password
from gateway.config.site import parse_site
from gateway.files.document import read_document
from gateway.files.errors import FileError
from gateway.mapping.catalog import BUILT_IN, load_model

MAX_LENGTH = 4000
CPU_SECONDS = 2.0
WORDS = (*YAML, "${A}", "${A:-1}", "${", "[::1]", "[", "%00", "aichi-ux", "mqtts", "socket", "ca_file", "mapping_dirs")

_BUSES = """\
name: plant-a
state_dir: state
mapping_dirs: [.]
buses:
  line1:
    port: socket://127.0.0.1:4001
    baud: 57600
    parity: even
    stop_bits: 1
    echo: false
    extra_timeout: 30ms
    devices:
      a: &like {model: tokyo-keiso-ucf006, address: 1, poll_interval: 500ms, settings_interval: 60s}
      b: {<<: *like, address: 2, units: {flow_rate: mL/min}, access: configure, write_budget: {burst: 2, per_day: 5}}
"""
_OPTIONS = """\
buses:
  ガス: {port: tty, devices: {ボイラー: {model: aichi-ux, address: 1, options: {size: UX40, pressure_sensor: on}}}}
"""
_OUTPUTS = """\
buses: {}
mqtt: {url: "mqtt://127.0.0.1:1883", prefix: a/b, access: read, username: u, password: "${SECRET:-p}"}
sparkplug: {url: "mqtts://127.0.0.1:8883", group: plant, primary_host: h, ca_file: site.yaml}
opcua: {listen: "127.0.0.1:4840", allow_unencrypted: false, anonymous: none, host_names: [localhost]}
http: {listen: "[::1]:8080", anonymous: read}
reading_log: {max_size: 512 MB}
"""
_USERS = "buses: {}\nusers:\n  alice: {password_hash: 'HASH', access: service}\n"

_load_once = cache(load_model)


def seeds():
    yield from (text.encode() for text in (_BUSES, _OPTIONS, _OUTPUTS, _USERS.replace("HASH", hash_password("a" * 12))))
    yield from (_OPTIONS.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "shift_jis"))


def check(data):
    path = Path("site.yaml")
    path.write_bytes(data)
    try:
        document = read_document(path, expand_env=True)
        if not _leaves_the_folder(document.data):
            with patch("gateway.mapping.catalog.load_model", _load):
                site = parse_site(document)
            assert all(bus.cycle_time >= 0 for bus in site.buses.values()), "a cycle time is no time"
    except FileError as error:
        assert error.problems, "an error without a problem"


def _load(path):
    """Loading the built-in models afresh would take most of the time."""
    return _load_once(path) if path.parent == BUILT_IN else load_model(path)


def _leaves_the_folder(value):
    """What a path outside it leads to differs from one machine to the next."""
    if isinstance(value, dict | list):
        return any(map(_leaves_the_folder, value.values() if isinstance(value, dict) else value))
    return isinstance(value, str) and (value.strip().startswith(("/", "~")) or ".." in value)
