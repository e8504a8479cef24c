"""What a script may ask of the engine. Commands and options that are not listed only report, draw, write or run."""

# Commands that go to the engine as they stand.
CIRCUIT_COMMANDS = {
    "select", "enable", "disable", "open", "close", "reset", "init", "buildy", "calcvoltagebases", "setkvbase",
    "makebuslist", "reprocessbuses", "setloadandgenkv", "makeposseq", "reduce", "obfuscate", "updatestorage", "cleanup",
    "finishtimestep",
}  # fmt: skip
# So do these, during which a protective device could operate.
SOLVING_COMMANDS = {
    "allocateloads", "capacity", "_initsnap", "_solvenocontrol", "_samplecontrols", "_docontrolactions", "_solvedirect",
    "_solvepflow",
}  # fmt: skip
# The circuit is the same if one of these fails. A query selects the element that the next line may go on with.
OPTIONAL_COMMANDS = {"buscoords", "latlongcoords", "setbusxy", "interpolate", "rotate", "?"}
# The commands that do what these do to the circuit.
ALIASES = {"m": "~", "more": "~", "clearall": "clear", "solveall": "solve", "estimate": "allocateloads"}
# The engine has no list of these parameters to ask for.
COMMAND_PARAMETERS = {
    "capacity": ("start", "increment"),
    "reconductor": ("line1", "line2", "linecode", "geometry", "editstring", "nphases"),
    "remove": ("elementname", "keepload", "editstring"),
    "rephase": ("startline", "phasedesignation", "editstring", "scriptfilename", "stopattransformers"),
    "distribute": ("kw", "how", "skip", "pf", "file", "mw", "what"),
}
# The class that a command's EditString applies to.
EDITED = {"reconductor": "line", "remove": "load"}
# Commands that write a script for a later Redirect: the parameter that names it, and its default.
GENERATING = {"rephase": ("scriptfilename", "RephaseEditScript.dss"), "distribute": ("file", "DistGenerators.dss")}

OPTIONS = {
    "type", "element", "class", "object", "circuit", "bus", "terminal", "hour", "sec", "time", "year", "stepsize", "h",
    "number", "random", "%growth", "%mean", "%stddev", "tolerance", "maxiterations", "miniterations", "maxcontroliter",
    "algorithm", "controlmode", "loadmodel", "loadmult", "genmult", "neglectloady", "defaultdaily", "defaultyearly",
    "loadshapeclass", "ldcurve", "pricesignal", "pricecurve", "allowduplicates", "voltagebases", "cktmodel",
    "allocationfactors", "cfactors", "numallociterations", "frequency", "basefrequency", "defaultbasefrequency",
    "earthmodel", "longlinecorrection", "normvminpu", "normvmaxpu", "emergvminpu", "emergvmaxpu", "%normal",
    "seasonrating", "seasonsignal", "zonelock", "keeplist", "keepload", "reduceoption", "zmag",
}  # fmt: skip
# Options that are cut to this, so that a solution ends.
MOST_ITERATIONS = {"maxiterations": 1000, "miniterations": 100, "maxcontroliter": 1000, "numallociterations": 100}

# Properties that load a library, write a trace, or hold a file open.
UNSAFE = ("usermodel", "shaftmodel", "dynadll", "debugtrace", "memorymapping")
# Properties in which "s=" or "file=" names no file for the engine.
FREE_TEXT = ("userdata", "shaftdata", "dynadata", "expression")
# The first letters of the actions that change the circuit, in the classes whose other actions record or write.
ACTIONS = {"loadshape": "n", "tshape": "", "priceshape": "", "monitor": "", "energymeter": "ar"}
# The engine allocates or loops by these without a check. More nodes overrun a buffer, which need not crash at once.
MOST_NODES = 48
RANGES = {
    **dict.fromkeys(("phases", "nphases", "nconds"), (1, MOST_NODES)),
    **dict.fromkeys(("seasons", "numsteps", "shots", "nvariables", "numharm"), (0, 10_000)),
    "windings": (2, 20),
    "npts": (0, 40_000_000),
    "start": (0, 1000),
    "increment": (0.001, 1000),
}
