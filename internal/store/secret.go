package store

import (
	"bytes"
	"crypto/rand"
	"errors"

	"go.etcd.io/bbolt"
)

// Format 1: the bucket has one key, with the secret's 32 octets.
const (
	secretFormat = 1
	secretBucket = "secrets"
	secretKey    = "secret"
)

// Secret returns the one in a database. A new database gets a random one.
func Secret(path string) (secret []byte, _ error) {
	db, err := Open(path, secretFormat, secretBucket)
	if err != nil {
		return nil, err
	}
	err = db.Update(func(tx *bbolt.Tx) error {
		bucket := tx.Bucket([]byte(secretBucket))
		if secret = bytes.Clone(bucket.Get([]byte(secretKey))); secret != nil {
			return nil
		}
		secret = make([]byte, 32)
		rand.Read(secret)
		return bucket.Put([]byte(secretKey), secret)
	})
	return secret, errors.Join(err, db.Close())
}
