from tilehdr.storage.access import Places


def test_every_folder_is_checked_however_many_the_files_are(tmp_path):
    inputs = [f"{tmp_path}/many/{number}.dng" for number in range(999)]
    inputs.insert(500, alone := f"{tmp_path}/alone/0.dng")
    places = Places.of(inputs, ["s3://bucket/out/a.zarr", f"{tmp_path}/out/a.jpg"], f"{tmp_path}/work")
    assert alone in places.files and len(places.files) < 20
    assert set(places.folders) == {"s3://bucket/out", f"{tmp_path}/out", f"{tmp_path}/work"}
    assert places.problem() == f"cannot see {alone}"
