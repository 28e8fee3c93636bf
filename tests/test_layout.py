"""Rules of the layout that the import contracts cannot express."""

import ast
import re
from pathlib import Path

import xr_geos

PACKAGE = Path(xr_geos.__file__).parent
SOURCES = {p.relative_to(PACKAGE).as_posix(): p.read_text("utf-8") for p in PACKAGE.rglob("*.py")}
PRIVATE = {
    r"xarray\.(core|conventions|coding|namedarray|backends\.\w)|\._data\b|fastpath": [
        "common/xarray_internals.py"
    ],
    r"dask\.(array\.core|utils|blockwise|highlevelgraph)|\._meta\b": [
        "analysis/dask_tallies.py",
        "series/dask_selections.py",
    ],
    r"dask\.local|distributed\.worker": ["common/threads.py"],
    r"_call_s3": ["sources/filesystems.py"],
    r"_captured_init|intake\.(source|catalog)\.\w": ["catalog.py"],
}


def test_each_librarys_private_interfaces_are_used_in_one_place():
    users = {
        p: sorted(name for name, text in SOURCES.items() if re.search(p, text)) for p in PRIVATE
    }
    assert users == PRIVATE


def test_nothing_outside_a_products_folder_asks_which_product_it_has():
    keys = {collection.product for collection in xr_geos.collections()}

    def names_one(node):
        return any(isinstance(n, ast.Constant) and n.value in keys for n in ast.walk(node))

    askers = [
        f"{name}:{node.lineno}"
        for name, text in SOURCES.items()
        for node in ast.walk(ast.parse(text))
        if isinstance(node, ast.Compare | ast.Dict | ast.Call | ast.Subscript) and names_one(node)
    ]
    assert askers == []
