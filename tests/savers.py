"""Writing arrays in each format, without the library's help."""

import struct
import zlib

import h5py
import numpy as np
import torch
from scipy.io import loadmat, savemat


def save_npz(path, arrays):
    with open(path, "wb") as file:
        np.savez(file, **arrays)


def save_compressed(path, arrays):
    with open(path, "wb") as file:
        np.savez_compressed(file, **arrays)


def save_v5(path, arrays):
    savemat(path, arrays, appendmat=False)


def save_v7(path, arrays):
    savemat(path, arrays, appendmat=False, do_compression=True, oned_as="column")


def save_v73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            array = np.atleast_2d(array).T
            pair = np.iscomplexobj(array)
            file[name] = (
                np.rec.fromarrays([array.real, array.imag], names="real,imag") if pair else array
            )
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def save_big_endian_v5(path, arrays):
    def element(kind, data):
        return struct.pack(">II", kind, len(data)) + data + bytes(-len(data) % 8)

    content = b"MATLAB 5.0 MAT-file".ljust(124) + b"\1\0MI"
    for name, array in arrays.items():
        array = np.atleast_2d(array)
        planes = [array.real, array.imag] if np.iscomplexobj(array) else [array]
        body = element(6, struct.pack(">II", 6 | 0x800 * (len(planes) - 1), 0))
        body += element(5, np.array(array.shape, ">i4").tobytes()) + element(1, name.encode())
        content += element(
            14, body + b"".join(element(9, p.astype(">f8").tobytes("F")) for p in planes)
        )
    path.write_bytes(content)
    assert loadmat(path, appendmat=False)["pilots"].shape == arrays["pilots"].shape


def save_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


def save_pt(path, arrays):
    torch.save({name: torch.tensor(np.array(array)) for name, array in arrays.items()}, path)


def save_v4(path, arrays):
    savemat(path, arrays, appendmat=False, format="4")


def save_user_block(path, arrays):
    with h5py.File(path, "w", userblock_size=4096) as file:
        file.update(arrays)


def save_unended_v7(path, arrays):
    """Each zlib stream is flushed but has no end marker."""
    save_v5(path, arrays)
    data = path.read_bytes()
    content, data = data[:128], data[128:]
    while data:
        size, packer = 8 + struct.unpack("<I", data[4:8])[0], zlib.compressobj()
        packed = packer.compress(data[:size]) + packer.flush(zlib.Z_SYNC_FLUSH)
        content, data = content + struct.pack("<II", 15, len(packed)) + packed, data[size:]
    path.write_bytes(content)


def save_npy_dict(path, arrays):
    with open(path, "wb") as file:
        np.save(file, dict(arrays))


def save_pt_of_arrays(path, arrays):
    torch.save({name: np.asarray(array)[()] for name, array in arrays.items()}, path)


WRITERS = [
    save_user_block,
    save_unended_v7,
    save_npy_dict,
    save_pt_of_arrays,
    save_npz,
    save_compressed,
    save_v5,
    save_v7,
    save_v73,
    save_big_endian_v5,
    save_hdf5,
    save_pt,
]
