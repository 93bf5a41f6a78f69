package pki

import (
	"cmp"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"golang.org/x/crypto/ocsp"
)

// undatedStatusLife is for an OCSP response with no nextUpdate, which a revoked gateway could otherwise staple for ever (RFC 6960 3.2).
const undatedStatusLife = 24 * time.Hour

// Verify is a handset's check of a gateway's certificate, which is the first; the others are in any order (TS 33.234 6.6A).
// It must have one of the names, if any are given. Verify returns the path to an authority.
func Verify(sent, authorities []*x509.Certificate, names ...string) ([]*x509.Certificate, error) {
	leaf := sent[0]
	paths, err := leaf.Verify(x509.VerifyOptions{Roots: Pool(authorities), Intermediates: Pool(sent[1:]), KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageAny}})
	switch {
	case err != nil:
		return nil, err
	case leaf.KeyUsage != 0 && leaf.KeyUsage&x509.KeyUsageDigitalSignature == 0:
		return nil, errors.New("the certificate's key usage does not allow signatures")
	case names != nil && !slices.ContainsFunc(names, func(name string) bool { return leaf.VerifyHostname(name) == nil }):
		return nil, fmt.Errorf("the certificate is valid for %.200q, not %s", leaf.DNSNames, strings.Join(names, " or "))
	}
	return paths[0], nil
}

// parseStatus reads an OCSP response in DER, and checks its signer unless the issuer is nil.
func parseStatus(der []byte, leaf, issuer *x509.Certificate) (*ocsp.Response, error) {
	response, err := ocsp.ParseResponseForCert(der, leaf, nil)
	if err != nil || issuer == nil || response.Certificate != nil && response.Certificate.Equal(issuer) {
		return response, err // the library cannot cope with an issuer that encloses itself
	}
	if signer := response.Certificate; signer != nil && !slices.Contains(signer.ExtKeyUsage, x509.ExtKeyUsageOCSPSigning) {
		return nil, errors.New("its signer is not meant for that (RFC 6960 4.2.2.2)")
	}
	return ocsp.ParseResponseForCert(der, leaf, issuer)
}

// CheckStatus wants an OCSP response that is current, and says that a certificate is good.
func CheckStatus(der []byte, leaf, issuer *x509.Certificate) error {
	switch response, err := parseStatus(der, leaf, issuer); {
	case err != nil:
		return fmt.Errorf("the OCSP response is not valid: %w", err)
	case response.Status == ocsp.Revoked:
		return fmt.Errorf("the certificate was revoked on %s", response.RevokedAt.Format(time.DateOnly))
	case response.Status != ocsp.Good:
		return errors.New("the OCSP responder does not know the certificate")
	case !isNow(response.ThisUpdate, cmp.Or(response.NextUpdate, response.ThisUpdate.Add(undatedStatusLife))):
		return errors.New("the OCSP response is out of date, or from the future")
	case response.Certificate != nil && !isNow(response.Certificate.NotBefore, response.Certificate.NotAfter):
		return errors.New("the OCSP response's signer is expired or not yet valid")
	}
	return nil
}

// isNow allows for clocks that differ.
func isNow(from, until time.Time) bool {
	const skew = 5 * time.Minute
	return time.Until(from) <= skew && time.Since(until) <= skew
}
