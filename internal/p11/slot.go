package p11

import (
	"cmp"
	"context"
	"fmt"
	"strconv"
	"strings"

	"github.com/miekg/pkcs11"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/p11/p11uri"
)

// Slot is a slot with a token in it.
type Slot struct {
	ID    uint
	Flags uint       // the token's
	URI   p11uri.URI // every attribute of the library, the slot and the token
}

// Blank reports whether the token is still to be initialized. CKF_TOKEN_INITIALIZED alone does not
// tell, since some tokens that are in use lack it. A blank one has no label, or has a factory
// label, as openCryptoki's does, and wants a user's PIN that has not been set.
func (s Slot) Blank() bool {
	if s.Flags&pkcs11.CKF_TOKEN_INITIALIZED != 0 {
		return false
	}
	return s.URI["token"] == "" || s.RequiresLogin() && s.Flags&pkcs11.CKF_USER_PIN_INITIALIZED == 0
}

// RequiresLogin reports whether the token says that its keys need a login.
func (s Slot) RequiresLogin() bool { return s.Flags&pkcs11.CKF_LOGIN_REQUIRED != 0 }

// HasPINPad reports whether the PIN can be entered at the device itself.
func (s Slot) HasPINPad() bool { return s.Flags&pkcs11.CKF_PROTECTED_AUTHENTICATION_PATH != 0 }

// identity names the token wherever it is plugged in.
func (s Slot) identity() string { return s.URI.Only("manufacturer", "token", "serial").String() }

// Slots lists the module's tokens that match the pool's URI, blank ones included.
func (p *Pool) Slots(ctx context.Context) ([]Slot, error) {
	var slots []Slot
	err := p.WithModule(ctx, func(*pkcs11.Ctx) (err error) {
		slots, err = p.matching()
		return err
	})
	if err != nil {
		return nil, err
	}
	return slots, nil
}

// matching returns the tokens that match. If one token fails to answer, it returns that error
// along with the others.
func (p *Pool) matching() ([]Slot, error) {
	ids, err := p.module.api.GetSlotList(true)
	var slots []Slot
	for _, id := range ids {
		slot, failure := p.module.describe(id)
		if failure == nil && p.uri.Matches(slot.URI) {
			slots = append(slots, slot)
		} else if !is(failure, pkcs11.CKR_TOKEN_NOT_PRESENT, pkcs11.CKR_TOKEN_NOT_RECOGNIZED) {
			err = cmp.Or(err, failure)
		}
	}
	return slots, err
}

// locate finds the pool's token. Slot ids change, so the last one is only a first guess, which
// saves touching the module's other tokens.
func (p *Pool) locate() (Slot, error) {
	if last := p.lastSlot.Load(); last != nil {
		if slot, err := p.module.describe(last.ID); err == nil && slot.identity() == last.identity() {
			return slot, nil
		}
	}
	slots, err := p.matching()
	var found *Slot
	for _, slot := range slots {
		if slot.Blank() {
			continue
		}
		if found != nil {
			return Slot{}, fault.New(fault.InvalidConfig, "%s matches several tokens, such as %s and %s", p.uri, found.identity(), slot.identity()).
				WithHint("add token= or serial= to the URI")
		}
		found = &slot
	}
	if found == nil {
		return Slot{}, cmp.Or(err, errAbsent)
	}
	p.lastSlot.Store(found)
	return *found, nil
}

func (m *module) describe(id uint) (Slot, error) {
	library, err := m.api.GetInfo()
	if err != nil {
		return Slot{}, err
	}
	slot, err := m.api.GetSlotInfo(id)
	if err != nil {
		return Slot{}, err
	}
	token, err := m.api.GetTokenInfo(id)
	if err != nil {
		return Slot{}, err
	}
	uri := p11uri.URI{
		"library-manufacturer": library.ManufacturerID,
		"library-description":  library.LibraryDescription,
		"library-version":      fmt.Sprintf("%d.%d", library.LibraryVersion.Major, library.LibraryVersion.Minor),
		"slot-manufacturer":    slot.ManufacturerID,
		"slot-description":     slot.SlotDescription,
		"slot-id":              strconv.FormatUint(uint64(id), 10),
		"manufacturer":         token.ManufacturerID,
		"model":                token.Model,
		"token":                token.Label,
		"serial":               token.SerialNumber,
	}
	for name, value := range uri {
		uri[name] = strings.TrimRight(value, " \x00") // some modules pad with zeros
	}
	return Slot{id, token.Flags, uri}, nil
}
