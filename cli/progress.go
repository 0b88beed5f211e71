package cli

import (
	"io"
	"os"
	"sync/atomic"
	"time"

	"github.com/spf13/cobra"
	"github.com/vbauerster/mpb/v8"
	"github.com/vbauerster/mpb/v8/decor"
	"golang.org/x/term"
)

const (
	// progressDelay keeps quick work silent.
	progressDelay   = 400 * time.Millisecond
	progressRefresh = 100 * time.Millisecond
)

// progress shows how long work is going on standard error, if that is a terminal.
// Stop it before printing anything.
type progress struct {
	done, total   atomic.Int64
	stopping, end chan struct{}
}

func startProgress(cmd *cobra.Command, label string) *progress {
	p := &progress{}
	if f, ok := cmd.ErrOrStderr().(*os.File); ok && term.IsTerminal(int(f.Fd())) && os.Getenv("TERM") != "dumb" {
		p.stopping, p.end = make(chan struct{}), make(chan struct{})
		go p.draw(f, label)
	}
	return p
}

// set is cheap, and safe from any goroutine. Until it is called, only the time taken is shown.
func (p *progress) set(done, total int) {
	p.total.Store(int64(total))
	p.done.Store(int64(done))
}

// stop erases the display. It may be called again.
func (p *progress) stop() {
	if p.stopping != nil {
		close(p.stopping)
		<-p.end
		p.stopping = nil
	}
}

func (p *progress) draw(out io.Writer, label string) {
	defer close(p.end)
	started := time.Now()
	select {
	case <-p.stopping:
		return
	case <-time.After(progressDelay):
	}
	const width = 40
	display := mpb.New(mpb.WithOutput(out), mpb.WithWidth(width), mpb.WithRefreshRate(progressRefresh))
	style := mpb.NopStyle()
	after := []decor.Decorator{decor.NewElapsed(decor.ET_STYLE_GO, started)}
	if p.total.Load() > 0 {
		style, after = mpb.BarStyle(), append(after, decor.CountersNoUnit("  %d of %d"))
	}
	bar := display.New(0, style, mpb.PrependDecorators(decor.Name(label)), mpb.AppendDecorators(after...))
	for {
		bar.SetTotal(p.total.Load(), false)
		bar.SetCurrent(p.done.Load())
		select {
		case <-p.stopping:
			bar.Abort(true)
			display.Wait()
			return
		case <-time.After(progressRefresh):
		}
	}
}
