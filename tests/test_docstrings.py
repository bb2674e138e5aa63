"""The API reference is made of the docstrings, so each must be whole and match its code."""

import dataclasses
import inspect
import re
from importlib import import_module
from pathlib import Path

import pytest

import photonfit as pf
from photonfit import samples

FOLDERS = sorted(file.parent.name for file in Path(pf.__file__).parent.glob("*/__init__.py"))
PACKAGES = [pf, *(import_module(f"photonfit.{name}") for name in FOLDERS)]
NAMES = {
    name: getattr(package, name) for package in PACKAGES for name in getattr(package, "__all__", ())
} | {"samples.path": samples.path, "samples.truth": samples.truth}
MEMBERS = {
    f"{name}.{key}": member
    for name, owner in NAMES.items()
    if inspect.isclass(owner)
    for key, member in vars(owner).items()
    if not key.startswith("_") and (inspect.isfunction(member) or isinstance(member, property))
}
METHODS = {"bleaching", "calibration", "deconvolution", "denoising", "lifetime", "noise", "regions"}
"""The packages whose functions and results rest on published work."""


def sections(item):
    pieces = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.cleandoc(item.__doc__), flags=re.M)
    return dict(zip(pieces[1::2], pieces[2::2], strict=True))


def entries(section):
    heads = re.findall(r"^([\w*][\w*, ]*?)(?: : .*)?\n {4}\S", section, re.M)
    return sorted(name.strip(" *") for head in heads for name in head.split(","))


@pytest.mark.parametrize("name", NAMES | MEMBERS)
def test_a_public_name_is_documented_in_full(name):
    item = (NAMES | MEMBERS)[name]
    assert item.__doc__
    if isinstance(item, property):
        return
    found = sections(item)
    assert ">>> " in found.get("Examples", "")
    if dataclasses.is_dataclass(item):
        fields = {field.name for field in dataclasses.fields(item) if field.name[0] != "_"}
        assert entries(found.get("Attributes", found.get("Parameters", ""))) == sorted(fields)
    elif not inspect.isclass(item):
        signature = inspect.signature(item)
        assert entries(found.get("Parameters", "")) == sorted(set(signature.parameters) - {"self"})
        assert ("Returns" in found) == (signature.return_annotation is not None)


@pytest.mark.parametrize(
    "name",
    [
        name
        for name, item in NAMES.items()
        if item.__module__.split(".")[1] in METHODS
        and not (inspect.isclass(item) and issubclass(item, Warning))
    ],
)
def test_a_method_names_its_sources(name):
    assert sections(NAMES[name]).get("References")
