package setting

// The names for token issuers and directories.
var (
	Issuers          = Name{"ISSUERS"}
	JWTAudience      = Name{"JWT_AUDIENCE"}
	JWTBearerFile    = Name{"JWT_BEARER_FILE"}
	JWTCA            = Name{"JWT_CA"}
	JWTIssuer        = Name{"JWT_ISSUER"}
	JWTJWKSFile      = Name{"JWT_JWKS_FILE"}
	JWTJWKSURL       = Name{"JWT_JWKS_URL"}
	LDAPBindPassword = Name{"LDAP_BIND_PASSWORD"}
	LDAPCA           = Name{"LDAP_CA"}
	LDAPGroupBase    = Name{"LDAP_GROUP_BASE"}
	LDAPGroupFilter  = Name{"LDAP_GROUP_FILTER"}
	LDAPNestedGroups = Name{"LDAP_NESTED_GROUPS"}
	LDAPTimeout      = Name{"LDAP_TIMEOUT"}
	LDAPURL          = Name{"LDAP_URL"}
	LDAPUserBase     = Name{"LDAP_USER_BASE"}
	LDAPUserFilter   = Name{"LDAP_USER_FILTER"}
)
