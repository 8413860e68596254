"""Uploads a file through tuspy, in a run that may be told to stop early or may find an earlier one's upload.

Its arguments are the endpoint, an access token, the file, and the offset to stop at. It prints where it has begun, and
then the offset after each chunk. Each chunk waits for a line on its input, or for its end.
"""

import sys

from tusclient.client import TusClient
from tusclient.storage.filestorage import FileStorage

endpoint, token, path, stop_at = sys.argv[1:]
client = TusClient(endpoint, headers={"Authorization": f"Bearer {token}"})
uploader = client.uploader(
    path,
    chunk_size=1 << 20,
    metadata={"filename": "Gehäuse.stp", "folder": "/from python"},
    upload_checksum=True,
    store_url=True,
    url_storage=FileStorage(f"{path}.urls"),
    retries=60,
    retry_delay=1,
)
print(uploader.offset, flush=True)
while uploader.offset < int(stop_at):
    sys.stdin.readline()
    uploader.upload_chunk()
    print(uploader.offset, flush=True)
