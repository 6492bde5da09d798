import json

import pytest
import yaml

from gateway.commissioning.backup import backup_data, backup_text, load_backup, plan_restore
from gateway.files.errors import FileError
from gateway.mapping.catalog import Catalog
from gateway.model.reading import Reading
from tests.support.commissioning import meter_of, profile_of
from tests.support.plant import SFC3000, TRX, UCF006, UX

HEAD = "format: 1\nmodel: aichi-trx\nsettings:\n"
CHAINED = """\
format: 1
id: m
vendor: Example
product: M
description: One setting resets a second, which scales a third.
line: {bauds: [9600], factory: {baud: 9600, parity: none, stop_bits: 1}}
timing: {reply: 100ms}
measurements:
  flow_rate: {input: 0, unit: m3/h, description: Flow}
settings:
  mode: {holding: 0, range: [0, 1], sets: {gain: 1}, description: Mode}
  gain: {holding: 1, range: [1, 9], description: Gain}
  limit: {holding: 2, scale: gain, range: [0, 99], description: Limit}
  trim: {holding: 3, range: [0, 9], access: service, description: Trim}
"""


def settings_of(device, **flaws):
    meter = meter_of(device)
    values = {name: None if name in flaws else meter.value(name) for name in meter.profile.setting_names}
    return Reading("no", 0, values, flaws)


@pytest.fixture
def load(tmp_path):
    def load(text, device=TRX, encoding="utf-8"):
        path = tmp_path / "backup.yaml"
        path.write_bytes(text.encode(encoding))
        return load_backup(path, profile_of(device))

    return load


@pytest.mark.parametrize("device", [TRX, UX, UCF006, SFC3000], ids=lambda device: device["model"])
def test_every_writable_setting_comes_back(load, device):
    profile, settings = profile_of(device), settings_of(device)
    text, data = backup_text(profile, settings, {}), backup_data(profile, settings)
    expected = {name: value for name, value in settings.values.items() if profile.points[name].writable}
    assert load(text, device) == load(json.dumps(data), device) == yaml.safe_load(text)["settings"] == expected


def test_a_bad_value_is_only_a_comment(load):
    text = backup_text(profile_of(TRX), settings_of(TRX, gas="bad_unknown_code"), {})
    assert "# gas is not known: bad_unknown_code" in text
    assert "gas" not in load(text)


def test_a_file_as_people_save_it(load):
    text = HEAD + "  gas: NITROGEN\n  low_flow_cutoff: 1,5\n  alarm_low: '０１０'\n  pressure_averaging: Off\n"
    expected = {"gas": "nitrogen", "low_flow_cutoff": 1.5, "alarm_low": 10, "pressure_averaging": False}
    assert load(text.replace("\n", "\r\n"), encoding="utf-16") == expected


@pytest.mark.parametrize(
    ("text", "device", "problems"),
    [
        ("format: 2\nnovelty: 1\n", TRX, [(1, "newer")]),
        (HEAD + "  gas: air\n", UCF006, [(2, "the meter's is tokyo-keiso-ucf006")]),
        ("format: 1\nmodel: aichi-ux\noptions: {size: UX25, pressure_sensor: yes}\nsettings: {}", UX, [(3, "size")]),
        (HEAD + "  gaz: air\n  gas: argon\n  alarm_low:\n", TRX, [(4, "mean gas?"), (5, "air or"), (6, "no value")]),
        (HEAD + "  alarm_low: 1,500\n  flow_rate: 1\n", TRX, [(4, "ambiguous"), (5, "no such setting")]),
        (HEAD + "  gas: air\n  gas: nitrogen\n", TRX, [(5, "gas")]),
        ("", TRX, [(1, "empty")]),
    ],
)
def test_a_wrong_file_is_refused_with_every_line(load, text, device, problems):
    with pytest.raises(FileError) as refusal:
        load(text, device)
    assert [problem.line for problem in refusal.value.problems] == [line for line, _ in problems]
    assert all(words in found.message for found, (_, words) in zip(refusal.value.problems, problems, strict=True))


def test_line_settings_are_spared_unless_asked_for():
    saved, present = {"address": 9, "gas": "nitrogen", "alarm_low": 0}, settings_of(TRX)
    plan = plan_restore(profile_of(TRX), saved, present, line_settings=False)
    assert (plan.differences, plan.spared) == ({"gas": ("air", "nitrogen")}, ("address",))
    assert plan.request == {"gas": "nitrogen"}
    assert plan_restore(profile_of(TRX), saved, present, line_settings=True).request == {
        "address": 9,
        "gas": "nitrogen",
    }


def test_a_setting_that_the_backup_lacks_survives_a_reset():
    plan = plan_restore(profile_of(TRX), {"conversion": "actual"}, settings_of(TRX), line_settings=False)
    assert plan.request == {"conversion": "actual", "pulse_volume": 1000, "pulse_mode": "duty"}


def test_the_request_follows_resets_and_scales_and_names_nothing_else(tmp_path):
    (tmp_path / "m.yaml").write_text(CHAINED)
    profile, present = Catalog([tmp_path]).model("m").profile(), {"mode": 0, "gain": 2, "limit": 10, "trim": 5}
    plan = plan_restore(profile, present | {"mode": 1}, Reading("m", 0, present, {}), line_settings=False)
    assert plan.request == {"mode": 1, "gain": 2, "limit": 10}
