"""One copy of NiiVue for an output folder, from the package ipyniivue."""

from __future__ import annotations

import gzip
import json
import re
from base64 import b64encode
from importlib import metadata
from pathlib import Path

from hippo_bids.core.errors import HippoBidsError
from hippo_bids.io.formats.atomic import write_text

# The bundle exports only a notebook widget. This finds the name under which it holds the viewer.
_CLASS = re.compile(r'"Creating new Niivue instance"\).{0,200}?=new ([\w$]+)\(')
# Its decoders of Zarr, in WebAssembly, are a quarter of its size and of no use here.
_WEBASSEMBLY = re.compile(r'"AGFzbQ[A-Za-z0-9+/=]+"')


def write_niivue(output_dir: Path) -> Path:
    """Returns the script's name in the folder.

    A page opened from a file cannot import a module, so the script hands the module over as data.
    """
    package = metadata.distribution("ipyniivue")
    name = Path("figures", f"niivue-of-ipyniivue-{package.version}.js")
    if (output_dir / name).is_file():
        return name
    source = Path(str(package.locate_file("ipyniivue/static/widget.js"))).read_text("utf-8")
    source = _WEBASSEMBLY.sub('""', source)
    if not (found := _CLASS.search(source)):
        raise HippoBidsError(f"ipyniivue {package.version} is laid out in an unknown way")
    module = gzip.compress(f"{source}\nexport{{{found[1]} as Niivue}};".encode(), 4, mtime=0)
    licences = [path.read_text("utf-8") for path in package.files or () if path.name == "LICENSE"]
    notice = "\n".join(
        ["NiiVue, from ipyniivue, without its Zarr decoders and compressed by gzip.", *licences]
    )
    content = json.dumps(b64encode(module).decode())
    write_text(output_dir / name, f'/* {notice} */\nhippo.receive("niivue", {content});\n')
    return name
