package admission

import (
	"bytes"
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"sync"

	"github.com/interlock-net/interlock/agent/internal/store"
	"github.com/interlock-net/interlock/engine/network"
)

const overlayVersion = 1

// MaxPatches limits the entries that repairs hold on one device.
const MaxPatches = 10_000

// patch is a place in a device's tables where a repair has put an entry. It is a value: its slices never change.
type patch struct {
	// Own is what the source has written there.
	Own Entry `json:"own,omitempty"`
	// Ours is the repair's entry, and after it any earlier ones that the device may still hold instead.
	Ours []Entry `json:"ours"`
	// Repair tells apart the repairs. The patches of one are withdrawn together.
	Repair int64 `json:"repair"`

	dst netip.Prefix
}

// overlayRecord is the stored form of an overlay.
type overlayRecord struct {
	Patches []patch `json:"patches"`
	Spares  []patch `json:"spares,omitempty"`
}

// overlay is where a device differs from what its source has written. Changing it needs the device's turn.
type overlay struct {
	shelf store.Shelf[overlayRecord]
	// stored is the record that the last agent left, until the device has been read.
	stored overlayRecord
	// unsaved is set if a read has found patches gone since the last save.
	unsaved bool

	mu sync.Mutex // no other lock is taken under it
	// patches and spares are by the key of the entry. A spare is a patch that was lost or withdrawn while its packets
	// broke a policy anyway. It is put back if that helps.
	patches, spares map[string]patch
	watches         map[*Watch]bool
}

// loadOverlays takes up the overlays that the last agent left. They count once their devices have been read.
func (g *Gate) loadOverlays() error {
	shelf := store.Open[overlayRecord](g.options.Data, "overlays", overlayVersion)
	records, err := shelf.All()
	if err != nil {
		return err
	}
	for _, d := range g.devices {
		r := records[d.name]
		if slices.ContainsFunc(slices.Concat(r.Patches, r.Spares), func(p patch) bool { return len(p.Ours) == 0 }) {
			return shelf.Damaged(d.name)
		}
		d.overlay.shelf, d.overlay.stored = shelf, r
	}
	return nil
}

func (o *overlay) get(key string) (patch, bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	p, ok := o.patches[key]
	return p, ok
}

// set removes the patch if p is nil.
func (o *overlay) set(key string, p *patch) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if p == nil {
		delete(o.patches, key)
		return
	}
	if o.patches == nil {
		o.patches = map[string]patch{}
	}
	o.patches[key] = *p
	delete(o.spares, key)
	for w := range o.watches {
		w.news[key] = p.Own
	}
}

// setSpare removes the spare if p is nil.
func (o *overlay) setSpare(key string, p *patch) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.spares == nil {
		o.spares = map[string]patch{}
	}
	if delete(o.spares, key); p != nil && len(o.spares) < MaxPatches {
		o.spares[key] = patch{Ours: p.Ours[:1], Repair: p.Repair, dst: p.dst}
	}
}

func (o *overlay) size() int {
	o.mu.Lock()
	defer o.mu.Unlock()
	return len(o.patches)
}

// saveOverlay returns once the overlay would survive a crash. It needs the turn, and not the lock.
func (d *Device) saveOverlay() error {
	o := &d.overlay
	o.unsaved = false
	o.mu.Lock()
	record := overlayRecord{slices.Collect(maps.Values(o.patches)), slices.Collect(maps.Values(o.spares))}
	o.mu.Unlock()
	if len(record.Patches)+len(record.Spares) == 0 {
		return o.shelf.Delete(d.name)
	}
	return o.shelf.Put(d.name, record)
}

// reconcileOverlay keeps the patches that the device has just been found to hold. It needs the turn and the lock.
func (d *Device) reconcileOverlay() {
	o := &d.overlay
	if d.editor == nil {
		return
	}
	o.mu.Lock()
	patches := slices.AppendSeq(o.stored.Patches, maps.Values(o.patches))
	known := slices.Collect(maps.Keys(o.patches))
	o.mu.Unlock()
	spares := o.stored.Spares
	for _, p := range spares {
		if place := d.editor.Decode(network.Delete, p.Ours[0]); len(place.Changes) > 0 {
			p.dst = place.Changes[0].Rule.Match.Dst
			o.setSpare(place.Key, &p)
		}
	}
	o.stored = overlayRecord{}
	kept := map[string]bool{}
	for _, p := range patches {
		place := d.editor.Decode(network.Delete, p.Ours[0])
		if len(place.Changes) == 0 {
			continue // the program has changed
		}
		p.dst = place.Changes[0].Rule.Match.Dst
		switch i := slices.IndexFunc(p.Ours, func(e Entry) bool { return d.bears(&place, e) }); {
		case !d.lingerUntil.IsZero(): // a write that was given up may yet land
		case i >= 0:
			p.Ours = p.Ours[i : i+1]
		default:
			o.setSpare(place.Key, &p)
			continue
		}
		o.set(place.Key, &p)
		kept[place.Key] = true
	}
	for _, key := range known {
		if !kept[key] {
			o.set(key, nil)
		}
	}
	if lost := len(patches) - len(kept); lost > 0 {
		o.unsaved = true
		d.logger.Info("repair lost", "entries", lost)
	}
	if len(patches)+len(spares) > 0 {
		d.gate.workshop.watching = true
		d.gate.workshop.due.raise()
	}
}

// bears reports whether the device holds an entry, or one that does the same.
func (d *Device) bears(place *Update, e Entry) bool {
	held := d.held(place)
	if held == nil || bytes.Equal(held, e) {
		return held != nil
	}
	u := d.editor.Decode(network.Modify, e)
	if len(u.Changes) == 0 {
		return false
	}
	r := d.ledger.records[idOf(&u.Changes[0].Rule)]
	return r.present() && sameAction(r.rule.Action, u.Changes[0].Rule.Action)
}

// placed is a patch with its place.
type placed struct {
	patch
	device *Device
	key    string
}

// placed returns the patches of all devices, or the spares, in the order of their destinations.
func (g *Gate) placed(spares bool) []placed {
	return g.placedFor(spares, func(netip.Prefix) bool { return true })
}

func (g *Gate) placedFor(spares bool, wanted func(dst netip.Prefix) bool) (all []placed) {
	for _, d := range g.devices {
		d.overlay.mu.Lock()
		patches := d.overlay.patches
		if spares {
			patches = d.overlay.spares
		}
		for key, p := range patches {
			if wanted(p.dst) {
				all = append(all, placed{p, d, key})
			}
		}
		d.overlay.mu.Unlock()
	}
	slices.SortFunc(all, func(a, b placed) int {
		return cmp.Or(a.dst.Compare(b.dst), cmp.Compare(a.device.node, b.device.node), cmp.Compare(a.key, b.key))
	})
	return all
}

// near returns the patches whose destinations some of the updates may concern.
func (g *Gate) near(updates []Update) []placed {
	return g.placedFor(false, func(dst netip.Prefix) bool {
		return slices.ContainsFunc(updates, func(u Update) bool { return u.concerns(dst) })
	})
}

// hasOverlays reports whether any device has a patch or a spare.
func (g *Gate) hasOverlays() bool {
	for _, d := range g.devices {
		d.overlay.mu.Lock()
		n := len(d.overlay.patches) + len(d.overlay.spares)
		d.overlay.mu.Unlock()
		if n > 0 {
			return true
		}
	}
	return false
}

func (u *Update) concerns(dst netip.Prefix) bool {
	return slices.ContainsFunc(u.Changes, func(c network.Change) bool { return mayShare(c.Rule.Match.Dst, dst) })
}

// mayShare takes an invalid prefix for every destination.
func mayShare(a, b netip.Prefix) bool { return !a.IsValid() || !b.IsValid() || a.Overlaps(b) }

// Watch follows the overlay of a device while a source reads the device.
type Watch struct {
	overlay *overlay
	news    map[string]Entry
}

// WatchOverlay begins a watch, which must be closed. Any lock may be held.
func (d *Device) WatchOverlay() *Watch {
	o := &d.overlay
	o.mu.Lock()
	defer o.mu.Unlock()
	w := &Watch{o, make(map[string]Entry, len(o.patches))}
	for key, p := range o.patches {
		w.news[key] = p.Own
	}
	if o.watches == nil {
		o.watches = map[*Watch]bool{}
	}
	o.watches[w] = true
	return w
}

// News returns, by key, what the source has written wherever the device may have held a repair's entry instead
// since the watch began. It leaves out what it has returned before.
func (w *Watch) News() map[string]Entry {
	w.overlay.mu.Lock()
	defer w.overlay.mu.Unlock()
	if len(w.news) == 0 {
		return nil
	}
	news := w.news
	w.news = map[string]Entry{}
	return news
}

// Close ends the watch.
func (w *Watch) Close() {
	w.overlay.mu.Lock()
	defer w.overlay.mu.Unlock()
	delete(w.overlay.watches, w)
}

// Beneath returns what the source has written under a key, if a repair's entry covers it. Any lock may be held.
func (d *Device) Beneath(key string) (own Entry, covered bool) {
	p, covered := d.overlay.get(key)
	return p.Own, covered
}
