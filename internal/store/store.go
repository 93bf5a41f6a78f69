package store

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime/debug"
	"strconv"
	"syscall"
	"time"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
)

// Every database has this bucket, which says what format the others are in.
var (
	metaBucket = []byte("meta")
	versionKey = []byte("version")
)

// Open opens a database for its owner alone, creating it and the buckets if
// need be. One that is damaged, newer or in use is left untouched.
func Open(path string, version int, buckets ...string) (db *bbolt.DB, _ error) {
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return nil, fmt.Errorf("state folder: %w", err)
	}
	err := contain(func() (err error) {
		if db, err = bbolt.Open(path, 0o600, &bbolt.Options{Timeout: time.Millisecond, FreelistType: bbolt.FreelistMapType}); err != nil {
			return err
		}
		db.MaxBatchDelay = time.Millisecond // gathers a group of commits without being felt in an attach
		return cmp.Or(prepare(db, version, buckets), keepPrivate(path))
	})
	if err != nil && db != nil {
		db.Close()
	}
	switch {
	case err == nil:
		return db, nil
	case errors.Is(err, bolterrors.ErrTimeout):
		return nil, fmt.Errorf("%s is in use by another process", path)
	case errors.Is(err, os.ErrPermission) || errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EROFS):
		return nil, err
	}
	return nil, unreadableError{path, err}
}

type unreadableError struct {
	path  string
	cause error
}

func (e unreadableError) Error() string {
	return fmt.Sprintf("%s cannot be read, and was left as it is: %v", e.path, e.cause)
}

// contain is for bbolt, which panics on some kinds of damage, and faults on a file that was cut short.
func contain(step func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if fault := recover(); fault != nil {
			err = fmt.Errorf("it is damaged: %v", fault)
		}
	}()
	return step()
}

// keepPrivate mends the mode of a file that was copied into place.
func keepPrivate(path string) error {
	info, err := os.Stat(path)
	if err == nil && info.Mode().Perm()&0o077 != 0 {
		err = os.Chmod(path, 0o600)
	}
	return err
}

// prepare writes only to a database that is empty.
func prepare(db *bbolt.DB, version int, buckets []string) error {
	var empty bool
	err := db.View(func(tx *bbolt.Tx) error {
		if first, _ := tx.Cursor().First(); first == nil {
			empty = true
			return nil
		}
		return checkFormat(tx, version, buckets)
	})
	if !empty {
		return err
	}
	return db.Update(func(tx *bbolt.Tx) error {
		for _, name := range append(buckets, string(metaBucket)) {
			if _, err := tx.CreateBucket([]byte(name)); err != nil {
				return err
			}
		}
		return tx.Bucket(metaBucket).Put(versionKey, []byte(strconv.Itoa(version)))
	})
}

func checkFormat(tx *bbolt.Tx, version int, buckets []string) error {
	meta := tx.Bucket(metaBucket)
	if meta == nil {
		return errors.New("it is damaged, or another program's: it names no format")
	}
	if stored := meta.Get(versionKey); string(stored) != strconv.Itoa(version) {
		return fmt.Errorf("it has format %.20q, and this epdg knows format %d; use a newer epdg", stored, version)
	}
	for _, name := range buckets {
		if tx.Bucket([]byte(name)) == nil {
			return fmt.Errorf("it is damaged: it lacks its %s", name)
		}
	}
	return nil
}
