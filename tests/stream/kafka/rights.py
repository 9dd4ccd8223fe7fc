"""ACLs against the user of the test broker's secure port."""

from contextlib import contextmanager

from kafka.admin import ACL, ACLFilter, ACLOperation, ACLPermissionType, ResourcePattern, ResourceType

from benchmarks.rig import wait_for


@contextmanager
def denied(site, kind, name, operation="all"):
    resource = ResourcePattern(ResourceType[kind.upper()], name)
    acls = [
        ACL("User:*", "*", ACLOperation.ALL, ACLPermissionType.ALLOW, resource),
        ACL("User:spaam", "*", ACLOperation[operation.upper()], ACLPermissionType.DENY, resource),
    ]
    own = ACLFilter(None, None, ACLOperation.ANY, ACLPermissionType.ANY, resource)
    with site.connector.admin() as admin:
        admin.create_acls(acls)
        wait_for(lambda: len(admin.describe_acls(own)[0]) == 2, "the ACLs")
        yield
        admin.delete_acls([own])
