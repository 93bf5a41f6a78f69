package config

import (
	"cmp"
	"fmt"
	"reflect"
	"strconv"
	"strings"
	"time"
)

// This file reads the tags of the fields.

func isSection(t reflect.Type) bool {
	return t.Kind() == reflect.Struct && t.PkgPath() == reflect.TypeFor[Config]().PkgPath() && !t.Field(0).Anonymous
}

// keysOf returns a section's keys, each at the index of its field.
func keysOf(section reflect.Type) (keys []string) {
	for field := range section.Fields() {
		if field.IsExported() {
			keys = append(keys, field.Tag.Get("yaml"))
		}
	}
	return keys
}

// withDefaults completes what [source.read] has returned for a section.
func withDefaults(values map[string]any, section reflect.Type) map[string]any {
	if values == nil {
		values = map[string]any{}
	}
	for i, name := range keysOf(section) {
		kind, usual := section.Field(i).Type, section.Field(i).Tag.Get("default")
		switch entries, _ := values[name].([]any); {
		case isSection(kind):
			inner, _ := values[name].(map[string]any)
			values[name] = withDefaults(inner, kind)
		case kind.Kind() == reflect.Slice && isSection(kind.Elem()):
			for _, inner := range entries {
				withDefaults(inner.(map[string]any), kind.Elem())
			}
		case values[name] != nil || usual == "":
		case kind.Kind() == reflect.Slice:
			values[name] = strings.Fields(usual)
		default:
			values[name] = usual
		}
	}
	return values
}

// bounds is a range tag.
type bounds struct {
	least, most string
	orZero      bool
}

func boundsOf(field reflect.StructField) (b bounds, found bool) {
	text, orZero := strings.CutPrefix(field.Tag.Get("range"), "0|")
	b.least, b.most, found = strings.Cut(text, "..")
	b.orZero = orZero
	return b, found
}

func (b bounds) String() string {
	if b.orZero {
		return fmt.Sprintf("0, or from %s to %s", b.least, b.most)
	}
	return fmt.Sprintf("from %s to %s", b.least, b.most)
}

func (b bounds) have(value reflect.Value) bool {
	number := func(text string) int64 { // of the two, the one that fails gives zero
		period, _ := time.ParseDuration(text)
		count, _ := strconv.ParseInt(text, 10, 64)
		return cmp.Or(int64(period), count)
	}
	n := value.Convert(reflect.TypeFor[int64]()).Int()
	return n == 0 && b.orZero || number(b.least) <= n && n <= number(b.most)
}

// checkBounds holds a section to the tags range and most.
func (s *source) checkBounds(section reflect.Value, prefix string) {
	for i, name := range keysOf(section.Type()) {
		field, value, key := section.Type().Field(i), section.Field(i), prefix+name
		if value.Kind() != reflect.Slice {
			s.checkValue(field, value, key)
			continue
		}
		if most, err := strconv.Atoi(field.Tag.Get("most")); err == nil && value.Len() > most {
			s.add(key, "takes at most %d entries", most)
		}
		for j := range value.Len() {
			s.checkValue(field, value.Index(j), entry(key, j))
		}
	}
}

func (s *source) checkValue(field reflect.StructField, value reflect.Value, key string) {
	if isSection(value.Type()) {
		s.checkBounds(value, key+".")
	} else if b, bounded := boundsOf(field); bounded && !b.have(value) {
		s.add(key, "must be %s, not %v", b, value)
	}
}

// isLive takes the same of the section that the field is in.
func isLive(field reflect.StructField, inherited bool) bool {
	tag := field.Tag.Get("reload")
	return tag == "live" || tag == "" && inherited
}
