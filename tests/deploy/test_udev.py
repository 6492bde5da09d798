"""The real udevadm, on made-up adapters, in a mount namespace where it sees nothing of the machine's devices."""

import re
import subprocess

import pytest

from tests.support.deploy import DEPLOY, run_tool
from tests.support.tools import missing, require

UNSHARE = ("--map-root-user", "--mount")
ISOLATED_TEST = """
set -e
for rules in /usr/lib/udev/rules.d /etc/udev/rules.d; do
    [ ! -d $rules ] || mount --bind rules $rules
done
for folder in sys run dev; do
    mount --bind $folder /$folder
done
SYSTEMD_DEVICE_VERIFY_SYSFS=0 exec "$0" test --action=add /sys/devices/ttyUSB0/tty/ttyUSB0
"""


@pytest.fixture
def plug_in(tmp_path):
    udevadm = require("udevadm")
    if subprocess.run([require("unshare"), *UNSHARE, "true"], capture_output=True).returncode:
        missing("mount namespaces are not allowed here")

    def plug_in(driver, **properties):
        """Returns udev's report and the latencies it would set. `properties` stand for the stock rules' findings."""
        port = tmp_path / "sys/devices/ttyUSB0"
        tty = port / "tty/ttyUSB0"
        for folder in (tty, tmp_path / "rules", tmp_path / "run", tmp_path / "dev"):
            folder.mkdir(parents=True)
        (port / "uevent").write_text(f"DRIVER={driver}\n")
        (port / "subsystem").symlink_to("../../bus/usb-serial")
        (port / "driver").symlink_to(f"../../bus/usb-serial/drivers/{driver}")
        known = {"MAJOR": 188, "MINOR": 0, "DEVNAME": "ttyUSB0", **properties}
        (tty / "uevent").write_text("".join(f"{key}={value}\n" for key, value in known.items()))
        (tty / "subsystem").symlink_to("../../../../class/tty")
        (tty / "device").symlink_to("../..")
        (tmp_path / "rules/70-flowgw.rules").write_text((DEPLOY / "udev/70-flowgw.rules").read_text())
        report = run_tool("unshare", *UNSHARE, "sh", "-c", ISOLATED_TEST, udevadm, cwd=tmp_path)
        assert "Invalid" not in report
        return report.splitlines(), re.findall(r"latency_timer' writing '(\d+)'", report)

    return plug_in


def test_an_ftdi_adapter_is_named_by_its_serial_number_and_made_quick(plug_in):
    report, latency = plug_in("ftdi_sio", ID_SERIAL_SHORT="A10XYZ12", ID_USB_INTERFACE_NUM="00")
    assert {"DEVLINKS=/dev/flowgw/line1", "ID_MM_DEVICE_IGNORE=1"} <= set(report)
    assert latency == ["1"]


def test_another_is_named_by_its_socket(plug_in):
    report, latency = plug_in("ch341-uart", ID_PATH="pci-0000:00:14.0-usb-0:2:1.0")
    assert "DEVLINKS=/dev/flowgw/line2" in report
    assert latency == []


def test_an_unlisted_adapter_is_left_alone(plug_in):
    report, latency = plug_in("ftdi_sio", ID_SERIAL_SHORT="OTHER", ID_USB_INTERFACE_NUM="00")
    assert "SUBSYSTEM=tty" in report
    assert not [line for line in report if line.startswith(("DEVLINKS=", "ID_MM_DEVICE_IGNORE="))]
    assert latency == []
