"""Makes the database of an Active Directory domain for the smb.conf in argv[1], with the password in argv[2].

samba-tool would also set the ACLs of the file shares, which takes a real root.
"""

import logging
import sys

from samba.auth import system_session
from samba.dsdb import DS_DOMAIN_FUNCTION_2008_R2
from samba.param import LoadParm
from samba.provision import provision

settings = LoadParm()
settings.load(sys.argv[1])
provision(
    logging.getLogger(__name__),
    system_session(),
    smbconf=sys.argv[1],
    lp=settings,
    realm=settings.get("realm"),
    domain=settings.get("workgroup"),
    hostname=settings.get("netbios name"),
    hostip="127.0.0.1",
    serverrole="dc",
    dom_for_fun_level=DS_DOMAIN_FUNCTION_2008_R2,
    dns_backend="NONE",
    adminpass=sys.argv[2],
    skip_sysvolacl=True,
    batch_mode=True,
)
