import re
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest

import fermloop
from fermloop.launch.build_check import try_building
from fermloop.plugins.registry import bundled_scenarios
from fermloop.scenario import load_blueprint
from fermloop.starter import starter_files
from fermloop.testing import check_controller, check_model
from tests.processes import fermloop as command

EXAMPLES = Path(__file__).parents[3] / "examples"


def write(folder, origin):
    for name, text in starter_files(origin).items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text, "utf-8")
    return folder


@pytest.fixture(scope="module")
def starter(tmp_path_factory):
    folder = tmp_path_factory.mktemp("new") / "ma cuve à moi"
    assert "fermloop run '" in command("new", folder).stdout
    return folder


@pytest.mark.parametrize("active", ["mine", "mpc"])
def test_the_starter_works_under_its_controller_and_under_mpc(starter, active):
    run = fermloop.run(starter, overrides={"supervisor.active": [active]})
    assert set(run["D.owner"]) == {active}
    assert run["S.true"][-20:] == pytest.approx(2.0, abs=0.02)


@pytest.mark.long
def test_its_suggested_guard_spares_the_loop_and_catches_a_wrong_feed(tmp_path):
    file = write(tmp_path, None) / "scenario.toml"
    text = file.read_text("utf-8")
    block = re.search(r"# \[alarms\].*?\n\n", text, re.S)[0]
    wrong = '[controllers.wrong]\ntype = "constant"\nvalues = { D = 0.35 }\n'
    swap = '[[events]]\nat = 30\nswap = "wrong"\n'
    file.write_text(text.replace(block, re.sub("(?m)^# ", "", block) + wrong + swap), "utf-8")
    with pytest.raises(fermloop.RunError, match="with D under the guard") as ended:
        fermloop.run(file, overrides={"run.duration": 40})
    run = ended.value.result
    first = next(event for event in run.events if event.level == "alarm")
    assert (24 < first.time < 25, "contradict the model" in first.message) == (True, True)
    assert set(run["D.owner"][:300]) == {"mine"}
    assert (run["D.owner"][-1], max(run["S.true"]) < 4) == ("guard", True)


def test_its_model_and_controller_keep_the_contracts(starter):
    check_model(load_blueprint(starter).system.model)
    check_controller(starter, "mine")


def test_it_points_editors_at_the_schema(starter):
    first = (starter / "scenario.toml").read_text("utf-8").split("\n")[0]
    assert (starter / first.removeprefix("#:schema ")).is_file()


def test_nothing_is_overwritten(tmp_path):
    (tmp_path / "model.py").write_text("mine")
    assert "already has model.py" in command("new", tmp_path, expect=2).stderr
    assert [(f.name, f.read_text()) for f in tmp_path.iterdir()] == [("model.py", "mine")]


def test_a_misspelt_origin_leaves_no_folder(tmp_path):
    done = command("new", tmp_path / "x", "--from", "yeast_mpc", expect=2)
    assert "did you mean 'yeast-mpc'" in done.stderr
    assert not (tmp_path / "x").exists()


@pytest.mark.parametrize("name", bundled_scenarios())
def test_each_bundled_scenario_can_be_started_from(tmp_path, name):
    ours, copy = (load_blueprint(s, prepare=False) for s in (name, write(tmp_path, name)))
    assert set(copy.spec.controllers) == {*ours.spec.controllers, "mine"}
    assert copy.spec.channels == ours.spec.channels
    code = "".join(file.read_text("utf-8") for file in tmp_path.glob("*.py"))
    imported = re.findall(r"(?:from|import) ((?:fermloop|controllers|plant_sim|runtime)\S*)", code)
    assert set(imported) <= {"fermloop", "fermloop.models"}
    if ours.system:
        assert copy.scenario.plant.model.startswith(str(tmp_path.resolve() / "model.py:"))
        x = ours.system.states.pack(ours.context().initial)
        u = ours.system.inputs.pack(ours.context().inputs)
        assert np.array_equal(copy.system.f(x, u), ours.system.f(x, u))


def test_a_copy_is_commented_gives_the_same_run_and_follows_edits(tmp_path):
    write(tmp_path, "chemostat-pi")
    assert "# Proportional gain." in (tmp_path / "scenario.toml").read_text("utf-8")
    ours, copy = fermloop.run("chemostat-pi"), fermloop.run(tmp_path)
    assert np.array_equal(copy["S"], ours["S"])
    assert np.array_equal(copy["D.proposed.mine"][1:], ours["D"][:-1])
    model = tmp_path / "model.py"
    model.write_text(model.read_text("utf-8").replace("p.Ypx * rg", "0"), "utf-8")
    assert fermloop.run(tmp_path)["P"][-1] < ours["P"][-1] / 2


def test_a_copy_of_a_users_scenario_takes_its_files_along(tmp_path):
    old = shutil.copytree(EXAMPLES, tmp_path / "old")
    (old / "recipe.csv").rename(tmp_path / "recipe.csv")
    scenario = old / "custom_controller.toml"
    scenario.write_text(scenario.read_text().replace("recipe.csv", "../recipe.csv"))
    new = write(tmp_path / "deeper" / "new", str(scenario))
    shutil.rmtree(old)
    try_building(load_blueprint(new))
    (profile,) = tomllib.loads((new / "scenario.toml").read_text("utf-8"))["profiles"]
    assert Path(profile["file"]) == tmp_path.resolve() / "recipe.csv"
