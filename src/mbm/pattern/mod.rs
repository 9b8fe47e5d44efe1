//! The test streams of RFC 8337 section 6, each with the criterion that judges it.

mod burst_timing;
mod clocked;
mod onset;
mod overload;
mod scan;
mod stream;
mod windowed;

use self::clocked::Clocked;
use self::overload::Overload;
use self::scan::Scan;
pub use self::stream::{Flight, Stream, Want};
use self::windowed::Windowed;
use super::plan::{Spec, Test};

pub fn stream_for(spec: Spec) -> Box<dyn Stream + Send> {
    match spec.test {
        Test::Windowed => Box::new(Windowed::new(spec)),
        Test::SlowstartAqm => Box::new(Overload::new(spec)),
        test if test.is_statistical() => Box::new(Clocked::new(spec)),
        _ => Box::new(Scan::new(spec)),
    }
}
