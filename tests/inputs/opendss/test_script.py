"""The script reader against OpenDSS's own Compile, and on scripts that OpenDSS would refuse or obey too well."""

import os
import random
import sys
from pathlib import Path

import opendssdirect
import pytest

from pp_blackstart import BlackstartError
from pp_blackstart.inputs.opendss import allowed, syntax
from pp_blackstart.inputs.opendss.script import ScriptRunner
from pp_blackstart.support.dss_engine import private_engine, property_names

FEEDER = """\
new circuit.vale basekv=11 bus1=top
new linecode.thin r1=0.6 x1=0.4 r0=0.9 x0=1.2 units=km
new linecode.thick r1=0.2 x1=0.3 r0=0.5 x0=1.1 units=km
new line.first top ford thin 2
new transformer.boost buses=[ford up] kvs=[11 11] kvas=[5000 5000] xhl=0.5
new regcontrol.boost transformer=boost winding=2 vreg=123 ptratio=52.9 band=1
new line.second up weir thin 1
new line.third weir bend thin 1
new line.fourth bend inn thin 1
new energymeter.head line.first
new load.inn bus1=inn kv=11 kw=800 pf=0.9
set voltagebases=[11]
calcv
select load.inn
"""
FILES = {
    "kw.dss": "load.inn.kw=100",
    "part/kw.dss": "load.inn.kw=200",
    "part/nothing.dss": "",
    "part/onward.dss": "compile deep/nothing.dss\nredirect kw.dss",
    "part/deep/nothing.dss": "",
    "part/deep/kw.dss": "load.inn.kw=300",
    "odd (1)/a b!.dss": "load.inn.kw=400",
    "day.csv": "0.5,3\n0.25,4\n",
    "odd (1)/day 2.csv": "7,8\n9,10\n",
    "packed.bin": "\0\0\0\0\0\0\xf0?\0\0\0\0\0\0\0@",
    "xy.csv": "inn,1,2\nup,3,4\n",
    "keep.txt": "weir\n",
}
SAME = {
    "variable of a variable": "var @a=150\nvar @b=@a\nvar @a=1\n~ kw=@b",
    "variable in arithmetic": "var @a=5 @b=(@a 30 *) @n=(4 3 -)\nvar @a=6\n~ kw=@b phases=@n",
    "variable with a suffix": "var @bus=weir @name=hut\nnew load.@name phases=1 bus1=@bus.2 kv=6.35",
    "variable as command and element": "var @do=edit @it=load.inn\n@do @it kw=5",
    "variable as file": "var @f=part/kw\nredirect @f.dss",
    "variable in an option": "var @m=0.5\nset loadmult=@m",
    "variable in an array": "var @f=day.csv @all='file=day.csv col=2'\nnew loadshape.s 2 mult=(file=@f) qmult=@all",
    "built-in variable": "redirect part/kw.dss\nload.inn.kw=1\nredirect @lastredirectfile",
    "compile stays": "compile part/nothing.dss\nredirect kw.dss",
    "redirect returns": "redirect part/onward.dss\nload.inn.kvar=9\nredirect kw.dss",
    "nested compile": "compile part/onward.dss\nredirect kw.dss",
    "cd": "cd {folder}/part\nredirect kw.dss",
    "datapath": "set datapath={folder}/part/deep\nredirect ../kw.dss",
    "file names": 'redirect "odd (1)/a b!.dss" // c\nnew loadshape.s 2 mult=[file="odd (1)/day 2.csv", col=2]',
    "file properties": "new xycurve.c npts=2 csv=day.csv\nnew loadshape.s npts=2 stddev=1 day.csv",
    "packed file": "new loadshape.s npts=2 dblfile=packed.bin\nnew tshape.t npts=2 temp=(dbl=packed.bin)",
    "comments": "/* edit line.first\nlength=9 */ ~ kw=1\n! new load.x\n// x\n~ kvar=3!kw=2\nm kv=11.1//kw=2 \0",
    "comment signs in quotes": "new load.x bus1='a!b' kv=11\nnew line.x bus1=inn bus2={{a!b}}",
    "separators": "ed object = load.inn,kw = 5 , kvar=(1 2 +),kv='11'",
    "empty value": "~ kw=5 daily='' kvar=1\n~ kv=[11] , pf=0.5",
    "abbreviations": "ed load.inn kva=700 p=1\nset loadmu=0.7\nsol",
    "positions": "new load.x 3 weir 11 50 0.8\nset maxiter=30 1 powerflow 0.6\nsolve loadmodel=powerflow 0.7",
    "assignments": "line.first.length=3 3\nsecond.length=4\nnormamps=99\n~ emergamps=120",
    "going on": "? line.third.length\n~ length=5\nvoltages\nsolve\n~ normamps=50\nset object=load.inn\nmore kw=3",
    "missing element": "edit line.none length=3\ndisable load.none",
    "batch": "batchedit line.f.* length=0.5",
    "clear": "set loadmult=0.1\nclear\n" + FEEDER.replace("800", "300"),
    "growth": "set %growth=10 year=4 hour=3 loadshapeclass=daily time=(2 30)",
    "reduce": "set keeplist=(file=keep.txt) reduceoption=default\nsolve\nreduce",
    "meter action": "solve\nenergymeter.head.action=reduce",
    "reconductor": "reconductor line.second line.fourth thick editstring='normamps=77'",
    "remove": "solve\nremove line.fourth keepload=yes editstring='kv=11 model=2'",
    "rephase": "new line.spur phases=1 bus1=inn.1 bus2=hut.1\nsolve\n"
    "rephase line.spur 2 script=r.dss\nredirect vale_r.dss",
    "distribute": "distribute kw=100 how=uniform file={folder}/g.dss\nredirect g.dss",
    "positive sequence": "makeposseq",
    "obfuscate": "new fuse.f line.third rated=500\nselect load.inn\nobfuscate",
    "free text": "new generator.g bus1=inn kv=11 kw=50 userdata=(d=1 h=2)",
    "allocate": "load.inn.xfkva=900\nenergymeter.head.peakcurrent=[20 20 20]\nallocateloads",
    "capacity": "capacity 0.5 0.1",
    "steps": "init\nbuildy\n_initsnap\n_solvenocontrol\n_samplecontrols\n_docontrolactions\nset controlmode=off",
    "coordinates": "buscoords xy.csv\ninterpolate\nsetbusxy weir 5 6",
    "open": "new relay.r line.fourth\nopen line.fourth 1",
    "open fuse": "new fuse.f line.fourth rated=500 state=[open closed open]",
    "open recloser": "new recloser.r line.fourth state=open",
    "switch control": "new swtcontrol.s line.fourth 1 normal=open",
    "reset": "new relay.r line.fourth normal=open\nreset",
    "mode resets": "new relay.r line.fourth normal=open\nsolve mode=snap",
    "dynamic variables": "new dynamicexp.e 2 [speed mass] expression=[speed dt = mass]\n"
    "new generator.g bus1=inn kv=11 dynamiceq=e mass=3 kw=40",
}


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(exist_ok=True, parents=True)
        (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode("latin-1"))
    return folder / "master.dss"


def state(dss):
    """Voltages and coordinates, and every element's settings."""
    numbers = dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True))
    for bus in dss.Circuit.AllBusNames():
        dss.Circuit.SetActiveBus(bus)
        numbers[bus] = dss.Bus.X() + 100 * dss.Bus.Y()
    settings = {}
    for kind, names in property_names().items():
        dss.Basic.SetActiveClass(kind)
        for element in dss.ActiveClass.AllNames() if dss.ActiveClass.Count() else []:
            dss.ActiveClass.Name(element)
            assert [name.lower() for name in dss.Element.AllPropertyNames()] == names
            # Copies of files have other names, and a protective device learns of its state only when it is sampled.
            wanted = [name for name in names if not name.endswith(("file", "currents", "action", "state"))]
            settings[kind, element] = {name: dss.Properties.Value(name) for name in wanted}
    return numbers, settings


def loaded(path):
    with private_engine() as dss:
        script = ScriptRunner(dss)
        script.run(path)
        assert script.solve()
        return script, *state(dss)


def assert_as_compiled(path, plain=None):
    files = sorted(path.parent.rglob("*"))
    script, numbers, settings = loaded(path)
    assert sorted(path.parent.rglob("*")) == files
    with private_engine() as dss:
        dss.Text.Command(f'compile "{plain or path}"')
        dss.Text.Commands("set maxiterations=100 maxcontroliter=100\nsolve")
        right_numbers, right_settings = state(dss)
    assert numbers == pytest.approx(right_numbers, abs=1e-4)
    assert settings == right_settings
    return script


@pytest.mark.parametrize("kind", SAME)
def test_a_script_loads_as_compile_loads_it(tmp_path, kind):
    assert_as_compiled(write(tmp_path, FILES | {"master.dss": FEEDER + SAME[kind].format(folder=tmp_path)}))


# A script, one that plain OpenDSS reads to the same effect, and what the user is told.
MENDED = [
    ("~ kw=5\0\n\x1a", "~ kw=5", ""),
    ("~kw=5\x0c\n  /* indented\n */", "~ kw=5", ""),
    ("~ k\x01w=5", "~ kw=5", "line 15: A control character"),
    ("/* never closed\n~ kw=5", "", "line 15: The block comment is never closed"),
    ("redirect PART\\Deep\\..\\KW.DSS", "~ kw=200", ""),
    ("cd part\nredirect kw", "~ kw=200", ""),
    ("redirect C:\\Users\\me\\Part\\kw.dss", "~ kw=200", "kw.dss was taken for it"),
    ("cd D:\\models\nredirect kw.dss", "~ kw=100", "line 15: The folder"),
    ("buscoords none.csv\n~ kw=5", "~ kw=5", "'none.csv' is not there"),
    ("new load.inn kw=5", "~ kw=5", "defined a second time"),
    ("~ kw=5,,pf=1", "~ kw=5", "stray comma"),
    ("edit load.none kw=5", "", "no such element"),
    ("new fuse.f line.fourth action=open", "new fuse.f line.fourth state=[open open open]", ""),
    ("show voltages\n~ kw=5", "~ kw=5", ""),
    ("set class=line\nnew load.x bus1=inn kv=11", "new load.x bus1=inn kv=11", ""),
    ("solve mode=yearly number=100000000 controlmode=time", "solve", "One snapshot"),
    ("set frequency=300 loadmodel=admittance", "", "base frequency of 60 Hz"),
    ("set miniterations=2e9\nsolve", "", "miniterations was cut to 100"),
]


@pytest.mark.parametrize(("text", "plain", "note"), MENDED)
def test_a_flaw_is_mended(tmp_path, text, plain, note):
    path = write(tmp_path, FILES | {"master.dss": FEEDER + text, "plain.dss": FEEDER + plain})
    notes = " ".join(assert_as_compiled(path, tmp_path / "plain.dss").notes)
    if note:
        assert note in notes
    else:
        assert not notes


@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("end", ["\r\n", "\r"])
def test_encodings_and_line_ends(tmp_path, encoding, end):
    texts = {"{}.dss": FEEDER.replace("weir", "wéir") + "buscoords {}.csv\n", "{}.csv": "wéir,1,2\nup,3,4\n"}
    for name, text in texts.items():
        write(tmp_path, {name.format("plain"): text.format("plain").encode()})
        write(tmp_path, {name.format("master"): text.format("master").replace("\n", end).encode(encoding)})
    assert_as_compiled(tmp_path / "master.dss", tmp_path / "plain.dss")


def test_words_are_split_as_the_engine_splits_them():
    draw = random.Random(0)
    with private_engine() as dss:
        for _ in range(5000):
            line = "".join(draw.choices([*"ab1.  \t==,\"'()[]{}!/", "kw", "x y"], k=draw.randint(1, 12)))
            dss.Parser.CmdString(line)
            theirs = iter(lambda: (dss.Parser.NextParam(), dss.Parser.StrValue()), None)
            for name, text in syntax.split_words(line)[0]:
                assert (name, syntax.unquoted(text)) == next(theirs), line
            assert not next(theirs)[1], line


def test_the_rules_use_the_names_of_the_engine():
    with private_engine() as dss:
        script = ScriptRunner(dss)
    assert {
        *allowed.CIRCUIT_COMMANDS,
        *allowed.SOLVING_COMMANDS,
        *allowed.OPTIONAL_COMMANDS,
        *allowed.COMMAND_PARAMETERS,
    } <= set(script._commands)
    assert set(script._options) >= allowed.OPTIONS


@pytest.mark.parametrize("device", ["fuse", "recloser", "relay"])
@pytest.mark.parametrize("command", ["", "solve", "allocateloads", "solve\n_samplecontrols\n_docontrolactions"])
def test_protection_does_not_operate(tmp_path, device, command):
    curve = "phasecurve=mod_inv" if device == "relay" else ""
    devices = f"new {device}.on line.third {curve}\nnew {device}.off line.second enabled=no\nselect load.inn\n"
    _, numbers, settings = loaded(write(tmp_path, {"master.dss": f"{FEEDER}{devices}{command}\n~ kw=700"}))
    assert numbers["inn.1"] > 0.95
    assert [settings[device, name]["enabled"] for name in ("on", "off")] == ["Yes", "No"]
    assert (settings["load", "inn"]["kw"], int(settings["regcontrol", "boost"]["tapnum"]) > 0) == ("700", True)


WRITING = [
    "new loadshape.{out} npts=1 mult=[1] action=dblsave",
    "var @a=sng\nnew tshape.{out} npts=1 temp=[1]\nact=@a",
    "new loadshape.{out} npts=1 mult=[1] dblfile=packed.bin d",
    "new priceshape.{out} npts=1 price=[1]\nbatchedit priceshape..* a=d",
    "new energymeter.{out} line.third 1 zonedump\nsolve\n~ action=save",
    "new generator.g bus1=inn kv=11\ngenerator.g.deb=yes\n~ userm=library\nsolve",
    "new generator.g bus1=inn kv=11 h=1 1 library",
    "new load.x bus1=inn\nset class=loadshape\nnew fuse.{out} line.third action=close",
    "set controlmode=static yes\nsolve",
    "set reduceoption=default yes\nset casename={out} recorder=yes log=yes querylog=yes\nsolve mode=daily\n? kw",
    "solve\nsolve mode=harmonics\nsolve mode=autoadd\nestimate",
    "solve\ndump\nsave circuit\nexport voltages\ncvrtloadshapes\nalignfile kw.dss\n_showcontrolqueue\ncloseDI",
]


@pytest.mark.parametrize("text", WRITING)
def test_the_engine_writes_and_loads_nothing(tmp_path, monkeypatch, text):
    monkeypatch.chdir(tmp_path)
    path = write(tmp_path, FILES | {"master.dss": FEEDER + text.format(out=f"/../..{tmp_path}/out")})
    files = sorted(tmp_path.rglob("*"))
    with private_engine() as dss:
        ScriptRunner(dss).run(path)
        assert set(os.listdir(dss.Basic.DataPath())) <= {"data0"}
    assert (sorted(tmp_path.rglob("*")), Path.cwd()) == (files, tmp_path)


REFUSED = {
    "~ phases=(1e4 1e4 *)": "phases must be from 1 to 48",
    "var @n=1e9\nnew transformer.t 3 @n": "windings must be from 2 to 20",
    "new loadshape.s npts=2000000000": "npts must be from",
    "capacity 0.5 0": "increment must be from",
    "new xycurve.c xarray=[1 2]": "OpenDSS crashes or hangs here",
    "~ bus1=inn" + ".1" * 60: "more than 48 nodes",
    "~ phases=(1 plus)": "must be a number",
    "clear\n" + FEEDER.replace("vale", "/../vale") + "rephase line.third 2": "the circuit's name is a path",
    "new circuit.second": "Put Clear before",
    "new lod.x": "does not begin with an OpenDSS class",
    "~ like=inn 5": "nothing comes after like",
    "set colour=red": "'colour' is no OpenDSS option",
    "load.none.kw=5": "not found",
    "new loadshape.s npts=2 mult=(file=C:\\none.csv)": "none.csv' is not there",
    "redirect part": "'part' is not there",
    "redirect MASTER": "redirects to itself",
}


@pytest.mark.parametrize("text", REFUSED)
def test_a_bad_line_is_named(tmp_path, text):
    if "crashes" in REFUSED[text] and sys.platform != "linux":
        pytest.skip("a crash is caught only on Linux")
    number = (FEEDER + text).count("\n") + 1
    with pytest.raises(BlackstartError, match=rf"^master\.dss, line {number}: .*{REFUSED[text]}"):
        loaded(write(tmp_path, FILES | {"master.dss": FEEDER + text}))


def test_a_name_that_fits_two_files_is_refused(tmp_path):
    path = write(tmp_path, {"master.dss": FEEDER + "redirect kw.dss", "KW.dss": "", "Kw.dss": ""})
    if (tmp_path / "kw.dss").exists():
        pytest.skip("this file system ignores letter case")
    with pytest.raises(BlackstartError, match=r"could be .*KW\.dss or .*Kw\.dss"):
        loaded(path)


def test_errors_are_seen_when_the_caller_has_turned_them_off(tmp_path):
    opendssdirect.Error.UseExceptions(False)
    try:
        with pytest.raises(BlackstartError, match=r"line 15: .*much"):
            loaded(write(tmp_path, {"master.dss": FEEDER + "~ kw=much"}))
        assert not opendssdirect.Error.UseExceptions()
    finally:
        opendssdirect.Error.UseExceptions(True)
