package pgw

import (
	"fmt"
	"io"
	"log/slog"
)

// Credentials are a subscriber's in a private network, for PAP or for CHAP. They print as "[credentials]".
type Credentials struct {
	User     string
	Password []byte // with CHAP, the response
	// Challenge and ID are CHAP's.
	Challenge []byte
	ID        uint8
}

// Format keeps the password out of formatted text.
func (Credentials) Format(f fmt.State, _ rune) { _, _ = io.WriteString(f, "[credentials]") }

// LogValue keeps the password out of logs.
func (Credentials) LogValue() slog.Value { return slog.StringValue("[credentials]") }
