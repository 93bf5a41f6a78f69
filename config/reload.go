package config

import (
	"errors"
	"reflect"
)

// Reload reads the file of a running gateway again. Keys that need a restart keep their running values, and those that differ are named.
func (l Loader) Reload(running *Config) (next *Config, needRestart []string, err error) {
	check := l.Check
	l.Check = func(c *Config) error {
		if err := c.checkSwitches(running); err != nil {
			return err
		}
		if needRestart = keepRunning(reflect.ValueOf(c).Elem(), reflect.ValueOf(running).Elem(), "", false); len(c.source.problems) == 0 {
			c.validate() // the old values must go with the new ones
		}
		if check == nil {
			return nil
		}
		return check(c)
	}
	if next, err = l.Load(running.source.path); err != nil {
		return nil, nil, err
	}
	return next, needRestart, nil
}

// checkSwitches refuses the changes that too many other keys depend on to be left for later.
func (c *Config) checkSwitches(running *Config) error {
	var errs []error
	for _, change := range []struct {
		key, between string
		made         bool
	}{
		{"role", "ePDG and PDG", c.Role != running.Role},
		{"aaa.peers", "the AAA server in process and others", c.runsAAAServer() != running.runsAAAServer()},
		{"pgw.peers", "local breakout and S2b", c.PGW.Remote() != running.PGW.Remote()},
		{"admin.console.certificate", "HTTP and HTTPS", c.Admin.Console.Listen != "" && running.Admin.Console.Listen != "" &&
			(c.Admin.Console.Certificate == "") != (running.Admin.Console.Certificate == "")},
	} {
		if change.made {
			errs = append(errs, c.Problem(change.key, errors.New("a change between "+change.between+" needs a restart")))
		}
	}
	if c.Admin.Console.Listen == "" && running.Admin.Console.Listen != "" { // it goes on until the restart
		listen := c.Admin.Console.Listen
		c.Admin.Console = running.Admin.Console
		c.Admin.Console.Listen = listen
	}
	return errors.Join(errs...)
}

func keepRunning(next, running reflect.Value, prefix string, live bool) (kept []string) {
	for i, name := range keysOf(next.Type()) {
		switch field := next.Type().Field(i); {
		case isSection(field.Type):
			kept = append(kept, keepRunning(next.Field(i), running.Field(i), prefix+name+".", isLive(field, live))...)
		case !isLive(field, live) && !isSame(next.Field(i), running.Field(i)):
			next.Field(i).Set(running.Field(i))
			kept = append(kept, prefix+name)
		}
	}
	return kept
}

// isSame takes an empty list for none.
func isSame(a, b reflect.Value) bool {
	return a.Kind() == reflect.Slice && a.Len()+b.Len() == 0 || reflect.DeepEqual(a.Interface(), b.Interface())
}
