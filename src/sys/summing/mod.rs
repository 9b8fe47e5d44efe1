//! The Internet checksum's sum over whole packets, with the widest vectors that this processor has.

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
#[cfg(target_arch = "aarch64")]
mod neon;

use crate::wire::checksum;

/// A UDP header and a Load header. What follows them is nearly always zeroes.
pub const HEADERS_LEN: usize = 40;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Vectors {
    #[cfg_attr(target_arch = "aarch64", allow(dead_code, reason = "every such processor has NEON"))]
    None,
    #[cfg(target_arch = "x86_64")]
    Avx2,
    #[cfg(target_arch = "x86_64")]
    Avx512,
    #[cfg(target_arch = "aarch64")]
    Neon,
}

/// Proof that the processor has these vectors.
#[derive(Clone, Copy, Debug)]
pub struct Summer(Vectors);

impl Summer {
    /// Runs `work` as compiled for this processor. Only what is inlined into it is fast.
    #[inline(always)]
    pub fn with<T>(work: impl FnOnce(Self) -> T) -> T {
        #[cfg(target_arch = "x86_64")]
        if avx512::is_present() {
            // SAFETY: the processor has just said that it has these.
            return unsafe {
                avx512::run(
                    #[inline(always)]
                    || work(Self(Vectors::Avx512)),
                )
            };
        } else if is_x86_feature_detected!("avx2") {
            // SAFETY: as above.
            return unsafe {
                avx2::run(
                    #[inline(always)]
                    || work(Self(Vectors::Avx2)),
                )
            };
        }
        #[cfg(target_arch = "aarch64")]
        return work(Self(Vectors::Neon));
        #[cfg(not(target_arch = "aarch64"))]
        work(Self(Vectors::None))
    }

    /// Every kind that this processor has.
    #[cfg(feature = "internals")]
    pub fn all() -> Vec<Self> {
        let kinds = [
            (Vectors::None, true),
            #[cfg(target_arch = "x86_64")]
            (Vectors::Avx2, is_x86_feature_detected!("avx2")),
            #[cfg(target_arch = "x86_64")]
            (Vectors::Avx512, avx512::is_present()),
            #[cfg(target_arch = "aarch64")]
            (Vectors::Neon, true),
        ];
        kinds.into_iter().filter(|&(_, present)| present).map(|(vectors, _)| Self(vectors)).collect()
    }

    /// `checksum::sum` of at most 128 KiB.
    #[inline(always)]
    pub fn sum(self, bytes: &[u8]) -> u64 {
        // Seeing that bytes are zero takes a third of the work of adding them.
        match bytes.split_first_chunk::<HEADERS_LEN>() {
            Some((headers, filler)) if self.is_long_and_zero(filler) => checksum::sum_header(headers),
            _ => self.add_up(bytes),
        }
    }

    /// The same for what follows the headers alone.
    #[inline(always)]
    pub fn sum_filler(self, filler: &[u8]) -> u64 {
        if self.is_long_and_zero(filler) { 0 } else { self.add_up(filler) }
    }

    /// False for fewer than 256 bytes, whatever they are.
    #[inline(always)]
    fn is_long_and_zero(self, bytes: &[u8]) -> bool {
        match self.0 {
            Vectors::None => false,
            #[cfg(target_arch = "x86_64")]
            // SAFETY: we hold only vectors that the processor has.
            Vectors::Avx2 => unsafe { avx2::is_long_and_zero(bytes) },
            #[cfg(target_arch = "x86_64")]
            // SAFETY: as above.
            Vectors::Avx512 => unsafe { avx512::is_long_and_zero(bytes) },
            #[cfg(target_arch = "aarch64")]
            // SAFETY: as above.
            Vectors::Neon => unsafe { neon::is_long_and_zero(bytes) },
        }
    }

    #[inline(always)]
    fn add_up(self, bytes: &[u8]) -> u64 {
        match self.0 {
            Vectors::None => checksum::sum(bytes),
            #[cfg(target_arch = "x86_64")]
            // SAFETY: we hold only vectors that the processor has.
            Vectors::Avx2 => unsafe { avx2::sum(bytes) },
            #[cfg(target_arch = "x86_64")]
            // SAFETY: as above.
            Vectors::Avx512 => unsafe { avx512::sum(bytes) },
            #[cfg(target_arch = "aarch64")]
            // SAFETY: as above.
            Vectors::Neon => unsafe { neon::sum(bytes) },
        }
    }
}

pub fn checksum_sum(bytes: &[u8]) -> u64 {
    Summer::with(
        #[inline(always)]
        |summer| summer.sum(bytes),
    )
}
