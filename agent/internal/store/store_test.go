package store_test

import (
	"maps"
	"os"
	"path/filepath"
	"testing"

	"github.com/interlock-net/interlock/agent/internal/store"
)

func TestNamesStayInTheirFolder(t *testing.T) {
	data, names := filepath.Join(t.TempDir(), "new", "data"), []string{"s1", "..", "../up", "a/b", "a%2Fb", "rack 1", "x.json"}
	want := map[string]string{}
	for _, name := range names {
		want[name] = name
	}
	for _, section := range names {
		shelf := store.Open[string](data, "kind", 1).Section(section)
		if all, err := shelf.All(); len(all) > 0 || err != nil {
			t.Fatalf("the section %q starts with %v, %v", section, all, err)
		}
		for _, key := range append(names, "gone") {
			if err := shelf.Put(key, key); err != nil {
				t.Fatal(err)
			}
		}
		for range 2 {
			if err := shelf.Delete("gone"); err != nil {
				t.Fatal(err)
			}
		}
		if all, err := shelf.All(); !maps.Equal(all, want) || err != nil {
			t.Errorf("the section %q holds %v, %v", section, all, err)
		}
	}
	if sections, err := os.ReadDir(filepath.Join(data, "kind")); len(sections) != len(names) {
		t.Errorf("the shelf has %v, %v", sections, err)
	}
}
