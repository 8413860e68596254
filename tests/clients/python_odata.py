"""Drives a server through python-odata. Its arguments are the service root and an access token."""

import sys
from datetime import UTC, datetime
from decimal import Decimal

import requests
from odata import ODataService

root, token = sys.argv[1:]
session = requests.Session()
session.trust_env = False
session.headers["Authorization"] = f"Bearer {token}"
service = ODataService(root, session=session, reflect_entities=True, quiet_progress=True)
Part = service.entities["Part"]
Document = service.entities["Document"]

gear = service.query(Part).filter(Part.name == "gear").one()
assert (gear.cost, gear.generation, gear.major_rev) == (Decimal("2.5"), 1, "A")
assert gear.created_on.year >= 2026
assert gear.created_by_id.login_name == "admin"
# The library leaves a row's key out when it follows a link from there, so the row is read again by itself.
[row] = gear.Part_BOM
Row = service.entities["Part_BOM"]
assert service.query(Row).get(row.id).related_id.item_number.startswith("P-")
assert len(service.query(Part).expand(Part.Part_BOM).order_by(Part.item_number.desc()).all()) == 2

manual = Document()
manual.name = "manual"
service.save(manual)
assert manual.item_number == "DOC-000001"
manual.name = "handbook"
service.save(manual)
assert (manual.name, manual.generation) == ("handbook", 2)

Attachment = service.entities["Document_File"]
attachment = Attachment()
attachment.source_id = manual
attachment.related_id = service.query(service.entities["File"]).one()
service.save(attachment)
assert service.query(Attachment).get(attachment.id).related_id.filename == "part.stp"
assert service.query(Part).filter(Part.created_on > datetime(2020, 1, 1, tzinfo=UTC)).count() == 2

draft = Document()
service.save(draft)
service.delete(draft)
assert service.query(Document).count() == 1
