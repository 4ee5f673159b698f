"""Stores behind an s3:// URL, on a mock server on this machine."""

import os

import fsspec
import pytest
import s3fs
from moto.server import ThreadedMotoServer
from store.helpers import assert_same_bits, command, sweep, threads_as_workers, unbroken

import dengue_jax as dj


@pytest.fixture(scope="module")
def bucket():
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    settings = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "no_proxy": "127.0.0.1",
    }
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
            patch.delenv(name)
        for name, value in settings.items():
            patch.setenv(name, value)
        files = s3fs.S3FileSystem(use_listings_cache=False)
        files.mkdir("sweeps")
        yield files
    s3fs.S3FileSystem.clear_instance_cache()
    server.stop()


def test_a_store_is_written_checked_mended_and_replaced(
    bucket, tmp_path, capsys, solved, monkeypatch
):
    # By default, as in the other tests, s3fs asks for an object's size before each read.
    monkeypatch.setitem(fsspec.config.conf, "s3", {"max_concurrency": 1})
    url, expected = "s3://sweeps/run.zarr", unbroken()
    assert_same_bits(sweep(url), expected)
    bucket.get(url, str(tmp_path / "copy.zarr"), recursive=True)
    assert_same_bits(dj.open(tmp_path / "copy.zarr"), expected)
    assert "complete" in command(capsys, "info", url)[1]

    bucket.rm_file(f"{url}/status/c.0.0")
    bucket.pipe_file(f"{url}/total_cases/c.1.1", b"not a chunk")
    with pytest.raises(dj.InputError, match="unfinished"):
        dj.open(url)
    code, text = command(capsys, "verify", url)
    assert code == 1 and "corrupt: total_cases/c.1.1" in text
    solved.clear()
    assert_same_bits(sweep(url), expected)
    assert len(solved) == 2

    bucket.pipe_file(f"{url}/notes.txt", b"mine")
    with pytest.raises(dj.InputError, match="different sweep"):
        sweep(url, {"n": [5]})
    assert_same_bits(sweep(url, {"n": [5]}, overwrite=True), sweep(None, {"n": [5]}))
    assert bucket.cat_file(f"{url}/notes.txt") == b"mine" and not bucket.exists(f"{url}/epsilon")


def test_workers_write_to_a_url(bucket):
    with threads_as_workers(1) as client:
        result = sweep("s3://sweeps/by/workers.zarr", client=client)
        assert_same_bits(result, unbroken())  # which the workers read too


def test_other_objects_and_missing_buckets_are_refused(bucket):
    bucket.pipe_file("sweeps/theirs/data.csv", b"mine")
    with pytest.raises(dj.InputError, match="left alone"):
        sweep("s3://sweeps/theirs", overwrite=True)
    with pytest.raises(dj.InputError, match=r"Cannot write to s3://absent/run\.zarr.*bucket"):
        sweep("s3://absent/run.zarr")
