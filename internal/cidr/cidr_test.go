package cidr

import "testing"

func TestParse(t *testing.T) {
	for text, want := range map[string]string{
		"192.0.2.7": "192.0.2.7/32", "10.1.2.3/8": "10.1.2.3/8", "fe80::1%eth0": "fe80::1/128",
		"::ffff:192.0.2.7": "192.0.2.7/32", "::ffff:10.0.0.0/104": "10.0.0.0/8", "::ffff:0.0.0.0/95": "::ffff:0.0.0.0/95",
		"": "", "example.com": "", "10.0.0.0/33": "",
	} {
		if got, err := Parse(text); (err != nil) != (want == "") || err == nil && got.String() != want {
			t.Errorf("%q: got %v, %v", text, got, err)
		}
	}
}
