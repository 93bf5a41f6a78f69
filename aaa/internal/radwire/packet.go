package radwire

import (
	"crypto/hmac"
	"crypto/md5"
	"encoding/binary"
	"errors"
	"slices"

	"layeh.com/radius"
	"layeh.com/radius/rfc2869"
)

const headerLen = 20

// Why a packet is not taken.
var (
	ErrForged   = errors.New("it is not signed with the shared secret")
	ErrUnsigned = errors.New("it has no Message-Authenticator")
)

func isAccounting(code radius.Code) bool {
	return code == radius.CodeAccountingRequest || code == radius.CodeAccountingResponse
}

// signature is over a packet whose Message-Authenticator is zeros. An answer has its request's authenticator.
func signature(p *radius.Packet) ([]byte, error) {
	raw, err := p.MarshalBinary()
	if err != nil {
		return nil, err
	}
	if p.Code == radius.CodeDisconnectRequest || p.Code == radius.CodeCoARequest { // RFC 5176 3.4
		clear(raw[4:headerLen])
	}
	h := hmac.New(md5.New, p.Secret)
	h.Write(raw)
	return h.Sum(nil), nil
}

// Encode puts the Message-Authenticator first, where it foils chosen-prefix collisions. Accounting has none.
func Encode(p *radius.Packet) ([]byte, error) {
	if !isAccounting(p.Code) {
		field := make([]byte, md5.Size)
		p.Attributes = slices.Insert(p.Attributes, 0, &radius.AVP{Type: rfc2869.MessageAuthenticator_Type, Attribute: field})
		sum, err := signature(p)
		if err != nil {
			return nil, err
		}
		copy(field, sum)
	}
	return p.Encode()
}

func verify(p *radius.Packet, needed bool) error {
	field, found := p.Lookup(rfc2869.MessageAuthenticator_Type)
	switch {
	case !found && needed:
		return ErrUnsigned
	case !found || isAccounting(p.Code):
		return nil
	}
	received := slices.Clone(field)
	clear(field)
	if sum, err := signature(p); err != nil || !hmac.Equal(sum, received) {
		return ErrForged
	}
	return nil
}

// parse also returns the packet without any padding after it.
func parse(raw, secret []byte) (*radius.Packet, []byte, error) {
	p, err := radius.Parse(raw, secret)
	if err != nil {
		return nil, nil, err
	}
	return p, raw[:binary.BigEndian.Uint16(raw[2:])], nil
}

// ParseRequest returns an authentic one.
func ParseRequest(raw, secret []byte) (*radius.Packet, error) {
	p, raw, err := parse(raw, secret)
	switch {
	case err != nil:
		return nil, err
	case !radius.IsAuthenticRequest(raw, secret):
		return nil, ErrForged
	}
	return p, verify(p, p.Code == radius.CodeAccessRequest || p.Code == radius.CodeStatusServer)
}

// ParseAnswer returns an authentic one. It has its request's authenticator, which hidden attributes need.
func ParseAnswer(raw, request, secret []byte) (*radius.Packet, error) {
	p, raw, err := parse(raw, secret)
	switch {
	case err != nil:
		return nil, err
	case p.Identifier != request[1] || !radius.IsAuthenticResponse(raw, request, secret):
		return nil, ErrForged
	}
	copy(p.Authenticator[:], request[4:])
	return p, verify(p, !isAccounting(radius.Code(request[0])))
}
