package yamlfile

import (
	"encoding"
	"fmt"
	"math"
	"reflect"
	"strings"
	"time"
)

// Unmarshaler is a type that reads itself from a node.
type Unmarshaler interface{ UnmarshalNode(n *Node) error }

// Decode fills what target points to. Values that are left out or null keep what they had.
//
// A struct takes the keys in its fields' tags, `yaml:"name"` or `yaml:"name,required"`, and no others.
// A field of type [textfile.Pos] with the tag `yaml:",position"` gets the struct's place. A *Node field keeps
// the value unread. A slice also takes a single value. Maps with string or number keys, pointers, strings,
// numbers, booleans, [time.Duration], [Unmarshaler] and [encoding.TextUnmarshaler] are as expected.
func (n *Node) Decode(target any) error { return n.decode(reflect.ValueOf(target).Elem()) }

func (n *Node) decode(v reflect.Value) (err error) {
	if n.Kind() == Null {
		return nil
	}
	switch target := v.Addr().Interface().(type) {
	case **Node:
		*target = n
	case *time.Duration:
		*target, err = n.Duration()
	case Unmarshaler:
		err = target.UnmarshalNode(n)
	case encoding.TextUnmarshaler:
		if _, err = n.Text(); err == nil {
			err = target.UnmarshalText([]byte(n.text))
		}
	default:
		err = n.decodeByKind(v)
	}
	return n.Wrap(err)
}

func (n *Node) decodeByKind(v reflect.Value) error {
	switch kind := v.Kind(); {
	case kind == reflect.Pointer:
		if v.IsNil() {
			v.Set(reflect.New(v.Type().Elem()))
		}
		return n.decode(v.Elem())
	case kind == reflect.Struct:
		return n.decodeStruct(v)
	case kind == reflect.Map:
		return n.decodeMap(v)
	case kind == reflect.Slice:
		return n.decodeSlice(v)
	case kind == reflect.String:
		text, err := n.Text()
		v.SetString(text)
		return err
	case kind == reflect.Bool:
		b, err := n.Bool()
		v.SetBool(b)
		return err
	case v.CanInt():
		hi := int64(math.MaxInt64) >> (64 - v.Type().Bits())
		i, err := n.Int(-hi-1, hi)
		v.SetInt(i)
		return err
	case v.CanUint():
		u, err := n.Uint(uint64(math.MaxUint64) >> (64 - v.Type().Bits()))
		v.SetUint(u)
		return err
	case v.CanFloat():
		f, err := n.Float()
		v.SetFloat(f)
		return err
	}
	return fmt.Errorf("cannot decode into %s", v.Type())
}

func (n *Node) decodeSlice(v reflect.Value) error {
	items := n.OneOrMore()
	v.Set(reflect.MakeSlice(v.Type(), len(items), len(items)))
	for i, item := range items {
		if item.kind == Null {
			return item.expected("a value")
		}
		if err := item.decode(v.Index(i)); err != nil {
			return err
		}
	}
	return nil
}

func (n *Node) decodeMap(v reflect.Value) error {
	entries, err := n.Entries()
	if err != nil {
		return err
	}
	v.Set(reflect.MakeMapWithSize(v.Type(), len(entries)))
	seen := map[any]*Node{}
	for _, e := range entries {
		key, value := reflect.New(v.Type().Key()).Elem(), reflect.New(v.Type().Elem()).Elem()
		if e.Key.kind == Null {
			return e.Key.expected("a name")
		}
		if err := e.Key.decode(key); err != nil {
			return err
		}
		if first := seen[key.Interface()]; first != nil {
			return Duplicate(e.Key, first)
		}
		seen[key.Interface()] = e.Key
		if err := e.Value.decode(value); err != nil {
			return err
		}
		v.SetMapIndex(key, value)
	}
	return nil
}

func (n *Node) decodeStruct(v reflect.Value) error {
	var keys []string
	for field := range v.Type().Fields() {
		if key, _, _ := strings.Cut(field.Tag.Get("yaml"), ","); key != "" && key != "-" {
			keys = append(keys, key)
		}
	}
	if err := n.Object(keys...); err != nil {
		return err
	}
	for field, value := range v.Fields() {
		key, option, _ := strings.Cut(field.Tag.Get("yaml"), ",")
		if option == "position" {
			value.Set(reflect.ValueOf(n.Pos))
		}
		if key == "" || key == "-" {
			continue
		}
		child, missing := n.Require(key)
		if missing != nil && option == "required" {
			return missing
		}
		if err := child.decode(value); err != nil {
			return err
		}
	}
	return nil
}
