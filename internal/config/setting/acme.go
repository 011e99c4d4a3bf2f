package setting

// The names of the settings for certificates by ACME, in alphabetical order.
var (
	ACMEAgreeTerms = Name{"ACME_AGREE_TERMS"}
	ACMECA         = Name{"ACME_CA"}
	ACMEDirectory  = Name{"ACME_DIRECTORY"}
	ACMEEABKey     = Name{"ACME_EAB_KEY"}
	ACMEEABKeyID   = Name{"ACME_EAB_KEY_ID"}
	ACMEEmail      = Name{"ACME_EMAIL"}
	ACMEHosts      = Name{"ACME_HOSTS"}
	ACMEHTTPListen = Name{"ACME_HTTP_LISTEN"}
	ACMEStorage    = Name{"ACME_STORAGE"}
	ACMETLSListen  = Name{"ACME_TLS_LISTEN"}
)
