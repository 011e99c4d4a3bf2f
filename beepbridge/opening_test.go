package beepbridge

import (
	"context"
	"errors"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func TestAnAccountWithASlowKeyStallsOnlyItself(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), 10*time.Second)
		defer cancel()
		var opened atomic.Int64
		var logins sync.WaitGroup
		for range 100 {
			logins.Go(func() {
				_, err := inTurn(ctx, owner{"a", "mallory"}, func() (Credential, error) {
					opened.Add(1)
					time.Sleep(time.Minute)
					return Credential{}, nil
				})
				if !errors.Is(err, ErrUnavailable) || !strings.Contains(err.Error(), `"mallory"`) {
					t.Errorf("got %v", err)
				}
			})
		}
		synctest.Wait()
		began := time.Now()
		for _, other := range []owner{{"a", "ann"}, {"b", "mallory"}} {
			got, err := inTurn(ctx, other, func() (Credential, error) { return Credential{User: "orders"}, nil })
			if got.User != "orders" || time.Since(began) > 0 {
				t.Errorf("%v got %v after %v", other, err, time.Since(began))
			}
		}
		if logins.Wait(); opened.Load() != 1 || time.Since(began) > 10*time.Second {
			t.Errorf("%d keys were opened, and the logins ended after %v", opened.Load(), time.Since(began))
		}
		if _, free := opening.TryEnter(owner{"a", "mallory"}); free {
			t.Error("the turn ended with the login, while its key was still being opened")
		}
		time.Sleep(time.Minute)
	})
}

func TestAKeyThatPanicsEndsOnlyItsLogin(t *testing.T) {
	for range 2 {
		if _, err := inTurn(t.Context(), owner{}, func() (Credential, error) { panic("in a library") }); err == nil {
			t.Error("got no error")
		}
	}
}
