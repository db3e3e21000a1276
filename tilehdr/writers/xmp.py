"""XMP packets."""

from html import escape

from tilehdr.sensor.radiance import Radiance


def xmp_packet(attributes: str, content: str = "") -> bytes:
    """One description of the file. Both arguments are XML, and declare the namespaces that they use."""
    return (
        '<?xpacket begin="\ufeff" id="W5M0MpCehiHzreSzNTczkc9d"?>'
        '<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">'
        f'<rdf:Description rdf:about="" {attributes}>{content}</rdf:Description>'
        '</rdf:RDF></x:xmpmeta><?xpacket end="w"?>'
    ).encode()


def sphere_attributes(radiance: Radiance, shape: tuple[int, int]) -> str:
    """Google's Photo Sphere metadata for a picture of this shape, or nothing if it has no place on the sphere."""
    if (sphere := radiance.sphere) is None:
        return ""
    down, across = shape[0] / radiance.shape[0], shape[1] / radiance.shape[1]
    full_height = round(sphere.full_height * down)
    top = round(sphere.top * down)
    if sphere.top >= 0 and sphere.top + radiance.shape[0] <= sphere.full_height:
        top = max(min(top, full_height - shape[0]), 0)  # Rounding must not push it past the pole.
    values = {
        "UsePanoramaViewer": True,
        "ProjectionType": sphere.projection,
        "FullPanoWidthPixels": round(sphere.full_width * across),
        "FullPanoHeightPixels": full_height,
        "CroppedAreaImageWidthPixels": shape[1],
        "CroppedAreaImageHeightPixels": shape[0],
        "CroppedAreaLeftPixels": round(sphere.left * across),
        "CroppedAreaTopPixels": top,
    }
    attributes = (f'GPano:{name}="{escape(str(value))}"' for name, value in values.items())
    return " ".join(['xmlns:GPano="http://ns.google.com/photos/1.0/panorama/"', *attributes])
