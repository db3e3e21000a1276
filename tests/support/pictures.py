"""Developed pictures, saved as cameras and editors save them."""

import io
import struct
import zlib

import imagecodecs
import numpy as np
import pillow_heif
from PIL import Image
from PIL.TiffImagePlugin import IFDRational

from tilehdr.simulate.camera import Sensor
from tilehdr.simulate.shoot import Shoot


def srgb(light):
    return np.where(light < 0.0031308, 12.92 * light, 1.055 * np.abs(light) ** (1 / 2.4) - 0.055)


def pq(light):
    """Light 1 is 1000 nits."""
    power = (light / 10) ** 0.1593017578125
    return ((0.8359375 + 18.8515625 * power) / (1 + 18.6875 * power)) ** 78.84375


def hlg(light):
    return np.where(
        light < 1 / 12, np.sqrt(3 * light), 0.17883277 * np.log(np.abs(12 * light - 0.28466892)) + 0.55991073
    )


CURVES = {
    "srgb": srgb,
    "shoulder": lambda light: 1.2 * light**0.94 / (light**0.94 + 0.2),
    "contrast": lambda light: 0.4 * srgb(light) + 0.6 * srgb(light) ** 2 * (3 - 2 * srgb(light)),
    "log": lambda light: np.log1p(60 * light) / np.log(61),
}


def shoot_pictures(shape=(160, 240), evs=(0, 2, 4), **options):
    return Shoot(shape, evs=evs, sensor=Sensor.of("low", "RGB"), **options)


def lights_of(shoot):
    return [np.clip((raw - 512.0) / (16383 - 512), 0, 1) for raw in shoot.raws()]


def codes(values, bits=8):
    return np.rint(np.clip(values, 0, 1) * (2**bits - 1)).astype(np.uint8 if bits == 8 else np.uint16)


def exif_of(seconds=None, main=None, settings=None):
    """A block of EXIF, with its leading mark. Tags are given by number."""
    exif = Image.Exif()
    exif.update({271: "Acme", 272: "Snap 1"} | (main or {}))
    own = {33434: IFDRational(round(seconds * 1e6), 10**6), 33437: IFDRational(8), 34855: 100} if seconds else {}
    exif[34665] = own | (settings or {})
    return exif.tobytes()


def write_jpeg(path, values, seconds=None, **options):
    Image.fromarray(codes(values)).save(path, "JPEG", **{"quality": 92, "exif": exif_of(seconds)} | options)
    return path


def write_png(path, values, bits=8, **chunks):
    """The chunks follow the pixels' header, but for eXIf, which some editors put last."""
    data = imagecodecs.png_encode(codes(values, bits))
    packed = {
        name: struct.pack(">I", len(body)) + name.encode() + body + struct.pack(">I", zlib.crc32(name.encode() + body))
        for name, body in chunks.items()
    }
    last = packed.pop("eXIf", b"")
    path.write_bytes(data[:33] + b"".join(packed.values()) + data[33:-12] + last + data[-12:])
    return path


def write_heif(path, values, bits=8, **options):
    mode = ("RGB" if values.ndim == 3 else "L") + ("" if bits == 8 else ";16")
    samples = codes(values, bits) << (16 - bits) % 8
    data = io.BytesIO()
    image = pillow_heif.from_bytes(mode, values.shape[1::-1], samples.tobytes())
    image.save(data, **{"quality": 85, "enc_params": {"preset": "ultrafast"}} | options)
    path.write_bytes(data.getvalue())
    return path


def write_jpegs(folder, shoot, curve="shoulder", first=0, timed=True):
    folder.mkdir(parents=True, exist_ok=True)
    return [
        write_jpeg(folder / f"IMG_{number:04}.JPG", CURVES[curve](light), seconds if timed else None)
        for number, (light, seconds) in enumerate(zip(lights_of(shoot), shoot.seconds, strict=True), first)
    ]


def stops_off(response, curve, codes=slice(16, 236)):
    """By how many stops a response strays from the inverse of a curve at most, whatever its scale."""
    light = np.geomspace(1e-6, 1, 4000)
    true = np.interp(np.linspace(0, 1, 256), CURVES[curve](light), light)
    errors = np.log2(np.array(response.light)[codes] / true[codes])
    return np.abs(errors - np.median(errors)).max()
