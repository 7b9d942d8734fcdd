"""Every format gives the array that was saved, in whole and in part."""

import pickle

import h5py
import mrcfile
import nibabel
import numpy as np
import pytest
import scipy.io
import tifffile
import zarr
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from odl_caol import read_array
from odl_caol.io.readers.arrays import open_array
from odl_caol.io.readers.table import read_angles
from odl_caol.storage import arrays

VALUES = np.random.default_rng(0).integers(1, 60000, (7, 6, 5), np.uint16)


def hdf5(path, values, **options):
    with h5py.File(path, "w") as file:
        file.create_dataset("__unnamed__/data", data=values, **options)
        file["__unnamed__/parent"], file["nowhere"] = h5py.SoftLink("/"), h5py.SoftLink("/gone")
        file["alias"], file["empty"] = h5py.SoftLink("/__unnamed__/data"), h5py.Empty("f")
        file["lost"] = h5py.ExternalLink("gone.h5", "/data")


def with_plugin(path, values):
    hdf5(path, values, **pytest.importorskip("hdf5plugin").Bitshuffle())


def virtual(path, values):
    layout = h5py.VirtualLayout(values.shape, values.dtype)
    for name, part in (("first.h5", slice(0, 3)), ("second.h5", slice(3, 7))):
        with h5py.File(path.parent / name, "w") as file:
            file["d"] = values[part]
        layout[part] = h5py.VirtualSource(name, "d", values[part].shape)
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("d", layout)


def pages(path, values, **options):
    first, *rest = map(Image.fromarray, values)
    first.save(path, save_all=True, append_images=rest, **options)


def appended(path, values):
    for page in values:
        tifffile.imwrite(path, page, append=True)


def fits(path, values):
    pytest.importorskip("astropy.io.fits").writeto(path, values)


def folder_of(suffix, save):
    def write(path, values):
        path.mkdir()
        for index, frame in enumerate(values):
            save(path / f"p{index + 7}{suffix}", frame)

    return write


def nifti(path, values):
    nibabel.save(nibabel.Nifti1Image(values.T, np.eye(4)), path)


FORMATS = {
    "a.npy": np.save,
    "fortran.npy": lambda path, values: np.save(path, np.asfortranarray(values, ">u2")),
    "a.npz": lambda path, values: np.savez_compressed(path, data=values, name="text"),
    "a.mat": lambda path, values: scipy.io.savemat(path, {"data": values}),
    "a.h5": hdf5,
    "gzip.h5": lambda path, values: hdf5(path, values, chunks=(2, 4, 3), compression="gzip"),
    "plugin.h5": with_plugin,
    "virtual.h5": virtual,
    "a.zarr": lambda path, values: zarr.create_array(path, data=values, chunks=(3, 2, 5)),
    "a.mrc": lambda path, values: mrcfile.write(path, values),
    "a.fits": fits,
    "a.nii": nifti,
    "a.nii.gz": nifti,
    "a.tif": tifffile.imwrite,
    "imagej.tif": lambda path, values: tifffile.imwrite(path, values, imagej=True, byteorder=">"),
    "zlib.tif": lambda path, values: tifffile.imwrite(path, values, compression="zlib"),
    "pillow.tif": pages,
    "lzw.tif": lambda path, values: pages(path, values, compression="tiff_lzw"),
    "appended.tif": appended,
    "tiffs": folder_of(".TIFF", tifffile.imwrite),
    "pngs": folder_of(".png", lambda path, frame: Image.fromarray(frame).save(path)),
    "fitses": folder_of(".fits", fits),
}


@pytest.mark.parametrize("name", FORMATS)
def test_any_part_of_any_format(tmp_path, monkeypatch, name, rng):
    monkeypatch.setattr(arrays, "BLOCK_BYTES", 100)
    FORMATS[name](tmp_path / name, VALUES)
    assert np.array_equal(read_array(tmp_path / name), VALUES)
    monkeypatch.chdir(tmp_path)
    array = pickle.dumps(open_array(tmp_path.relative_to(tmp_path) / name))
    monkeypatch.chdir("/")
    for _ in range(4):
        part, expected, order = pickle.loads(array), VALUES, rng.permutation(3).tolist()
        for axis, length in enumerate(VALUES.shape):
            wanted = rng.choice(length, rng.integers(1, length), replace=False)
            part, expected = part.take(axis, wanted), expected.take(wanted, axis)
        assert np.array_equal(part.with_axes(order), expected.transpose(order))


@pytest.mark.parametrize(
    "name",
    ["a.npy", "a.h5", "a.mrc", "a.fits", "a.nii", "a.tif", "imagej.tif", "pillow.tif", "lzw.tif"],
)
@pytest.mark.parametrize("share", [0.6, 0.85])
def test_a_file_that_was_cut_off_is_refused(tmp_path, name, share):
    FORMATS[name](path := tmp_path / name, np.tile(VALUES, (1, 8, 8)))
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ValueError, match=name):
        read_array(path)


def test_missing_sources_and_links_are_named(tmp_path):
    virtual(tmp_path / "a.h5", VALUES)
    (tmp_path / "second.h5").unlink()
    with pytest.raises(ValueError, match=r"second\.h5, and that file is missing"):
        read_array(tmp_path / "a.h5")
    hdf5(tmp_path / "b.h5", VALUES)
    with pytest.raises(FileNotFoundError, match=r"gone\.h5, which is missing"):
        read_array(tmp_path / "b.h5", "lost")


def test_complex_and_empty_arrays_of_matlab_7_3(tmp_path):
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        file["z"] = np.array([[(1, 2), (3, -4)]], [("real", "f8"), ("imag", "f8")])
        file["e"] = np.array([0, 3], "u8")
        file["e"].attrs["MATLAB_empty"] = 1
    with (tmp_path / "a.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    assert read_array(tmp_path / "a.mat", "z").tolist() == [[1 + 2j], [3 - 4j]]
    assert read_array(tmp_path / "a.mat", "e").shape == (0, 3)


@pytest.mark.parametrize(
    "names",
    [
        ["p_-20", "p_-10", "p_0", "p_10"],
        ["p-20", "p-10", "p+0", "p+10"],
        ["p-20", "p-10", "p0", "p10"],
        ["p_-30", "p_-20", "p_-10"],
        ["scan-8", "scan-9", "scan-10"],
        ["t-1.5", "t-0.25", "t1", "t1.25", "t1.5"],
        ["a_0.5deg", "a_1.25deg", "a_1.5deg"],
        ["v1.8", "v1.9", "v1.10"],
        ["s_001_-3.00", "s_002_3.00", "s_003_-6.00"],
    ],
)
def test_files_come_in_the_order_of_their_numbers(tmp_path, names):
    for index, name in enumerate(names):
        tifffile.imwrite(tmp_path / f"{name}.tif", np.full((2, 2), index))
    assert read_array(tmp_path / "*.TIF")[:, 0, 0].tolist() == list(range(len(names)))


@pytest.mark.parametrize(
    "text",
    [
        "-1.5\n0\n12.25\n90\n",
        "  -1.50\r\n   0.00\r\n  12.25\r\n  90.00\r\n\r\n",
        "-1.5, 0, 12.25, 90",
        "[-1.5 0. 12.25 9e1]",
        "-1,5\n0\n12,25\n90",
        "Winkel\n-1,50\n0,00\n12,25\n90,00",
        "sep=;\nScan 7\nNr;Winkel;\n1;-1,5;\n2;0;\n;;\n3;12,25;\n4;90;",
        "# by hand\n\u22121.5°\n0°  # start\n12.25 deg\n90°",
        ',theta\n0,"-1,5"\n1,"0"\n2,"12,25"\n3,"90"',
        "angle,exposure\n[deg],(ms)\n-1.5,2\n0,2\n12.25,2\n90,3",
        "file\texposure\tangle\na.tif\t2\t-1.5\nb.tif\t2\t0\nc.tif\t2\t12.25\nd.tif\t3\t90",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_angles_as_people_and_spreadsheets_save_them(tmp_path, text, encoding):
    (tmp_path / "a.csv").write_bytes(text.encode(encoding))
    assert read_angles(tmp_path / "a.csv", None).tolist() == [-1.5, 0, 12.25, 90]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,0\n1,3\n2,6\n3,9", "decimal comma, or two numbers"),
        ("5 1.5\n7 2.5\n8 3.5", "2 columns"),
        ("1\n2\nthree\n4", "line 3 has 'three'"),
        ("1.5\n2,5\n3.5\n4.5", "line 2"),
        ("angles", "no numbers"),
        ("1\n#DIV/0!\n3", "line 2"),
        ("view,angle\n0,\n1,\n2,", "'angle' holds too few"),
        ("angle\n#DIV/0!\n2\n3\n4", "line 2 has '#DIV/0!'"),
        ("angle\n(1.5)\n2\n3\n4", "line 2 has"),
        ("view\n0\n1\n2", "counts the views"),
    ],
)
def test_doubtful_angle_files_are_refused(tmp_path, text, message):
    (tmp_path / "a.txt").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_angles(tmp_path / "a.txt", None)


@given(st.sampled_from([",.", ";,", "\t.", "\t,", " .", ";."]), st.booleans(), st.integers(0, 99))
def test_a_table_in_any_dialect(tmp_path_factory, marks, labelled, seed):
    values = np.random.default_rng(seed).normal(0, 900, (5, 6)).round(2)
    rows = [[str(value).replace(".", marks[1]) for value in row] for row in values]
    if labelled and marks[0] != " ":  # as pandas writes it
        rows = [["", *"012345"], *([str(i), *row] for i, row in enumerate(rows))]
    path = tmp_path_factory.mktemp("table") / "a.csv"
    path.write_text("\n".join(map(marks[0].join, rows)))
    assert np.array_equal(read_array(path), values)
