package acme

import (
	"crypto/x509"
	"testing"
	"time"
)

// Let's Encrypt allows five failed validations of a name in an hour.
func TestRefusedOrdersStayWithinFiveAnHour(t *testing.T) {
	attempts := 0
	for elapsed := time.Duration(0); elapsed < time.Hour; attempts++ {
		elapsed += retryPause(attempts, true, nil)
	}
	if attempts != 5 {
		t.Errorf("the first hour has %d attempts", attempts)
	}
}

func TestThePauseIsBoundedAfterAnyNumberOfFailures(t *testing.T) {
	now := time.Now()
	living := func(lifetime time.Duration) *x509.Certificate {
		return &x509.Certificate{NotBefore: now, NotAfter: now.Add(lifetime)}
	}
	for _, c := range []struct {
		limited bool
		leaf    *x509.Certificate
		want    time.Duration
	}{
		{false, nil, 5 * time.Minute},
		{true, nil, time.Hour},
		{true, living(90 * 24 * time.Hour), time.Hour},
		{true, living(time.Hour), 3 * time.Minute},
		{true, living(0), time.Second},
	} {
		for _, failures := range []int{10, 64, 1 << 30} {
			if got := retryPause(failures, c.limited, c.leaf); got != c.want {
				t.Errorf("after %d failures the pause is %v, want %v", failures, got, c.want)
			}
		}
	}
}

func TestOnlyACertificateThatIsDueOnArrivalDelaysTheNextOrder(t *testing.T) {
	for daysLeft, want := range map[int]time.Duration{90: time.Minute, 20: time.Hour} {
		end := time.Now().AddDate(0, 0, daysLeft)
		if got := pauseAfterSuccess(&x509.Certificate{NotBefore: end.AddDate(0, 0, -90), NotAfter: end}); got != want {
			t.Errorf("with %d days left the pause is %v, want %v", daysLeft, got, want)
		}
	}
}
