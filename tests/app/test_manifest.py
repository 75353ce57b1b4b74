"""The app's manifest agrees with the code, and with how the Supervisor reads a repository."""

import os
import re
from pathlib import Path

import yaml

from gateway import __version__
from gateway.app.can_keeper import CAN_UP
from gateway.app.form import Form
from gateway.app.surroundings import Surroundings
from gateway.control.profile import built_in_names
from gateway.inverter.content.makes import MAKES
from tests.support.supervisor import MANIFEST

ROOT = Path(__file__).parents[2]


def listed(option):
    return re.fullmatch(r"list\((.*)\)\??", MANIFEST["schema"][option])[1].split("|")


def test_the_version_is_the_packages():
    assert MANIFEST["version"] == __version__


def test_the_form_offers_every_make_and_profile():
    assert listed("inverter") == ["none", *sorted(MAKES)]
    assert listed("profile") == sorted(built_in_names())


def test_each_field_is_read_labelled_and_documented():
    labels = yaml.safe_load((ROOT / "translations/en.yaml").read_text())["configuration"]
    assert MANIFEST["schema"].keys() == Form.model_fields.keys() == labels.keys()
    for label in labels.values():
        assert f"| {label['name']} |" in (ROOT / "DOCS.md").read_text()


def test_ingress_and_the_watchdog_find_the_page_and_nobody_else_does(monkeypatch):
    monkeypatch.setattr(os, "environ", {})
    web = Surroundings.from_environment().web  # only read: nothing listens or connects
    assert (web.address, web.only_from) == (("172.30.32.1", MANIFEST["ingress_port"]), ("172.30.32.2/32",))
    assert f"[PORT:{MANIFEST['ingress_port']}]" in MANIFEST["watchdog"]


def test_no_other_file_has_a_name_that_the_supervisor_searches_for():
    found = []
    for folder, folders, files in os.walk(ROOT):
        folders[:] = [name for name in folders if not name.startswith(".")]
        names = (name for name in files if re.fullmatch(r"(config|build|repository)\..*(ya?ml|json)", name))
        found += (Path(folder, name) for name in names)
    assert sorted(found) == [ROOT / "config.yaml", ROOT / "repository.yaml"]


def test_the_apps_image_can_bring_can_up_and_has_no_health_check_that_silent_packs_would_fail():
    stages = (ROOT / "Dockerfile").read_text().split("\nFROM ")
    app = "".join(stage for stage in stages if re.match(r"\S+ AS (installed|app-image)\n", stage))
    assert f"/usr/local/bin/{CAN_UP}\n" in app
    assert "\nHEALTHCHECK" not in app


def test_each_text_in_the_store_warns_of_an_update_or_reboot():
    for text in (MANIFEST["description"], (ROOT / "README.md").read_text(), (ROOT / "DOCS.md").read_text()):
        assert "reboot of the host leaves the inverter without a battery" in " ".join(text.split())
