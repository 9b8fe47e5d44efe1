//! The Internet checksum (RFC 1071). A partial sum is a `u64` that is folded only at the end.

/// The sum of big-endian 16-bit words. `sys::summing` has a faster one for whole packets.
#[inline]
pub fn sum(bytes: &[u8]) -> u64 {
    // The sum does not depend on the byte order, so the words are swapped only once, at the end.
    let (words, rest) = bytes.as_chunks::<4>();
    let last = u32::from_ne_bytes(std::array::from_fn(|at| rest.get(at).copied().unwrap_or(0)));
    let total: u64 = words.iter().map(|word| u64::from(u32::from_ne_bytes(*word))).sum();
    u16::from_be(fold(total + u64::from(last))).into()
}

/// The same for a few 32-bit words, where the compiler knows how many.
#[inline(always)]
pub fn sum_header(bytes: &[u8]) -> u64 {
    let total: u64 = bytes.as_chunks::<4>().0.iter().map(|word| u64::from(u32::from_le_bytes(*word))).sum();
    // In this arithmetic, a shift by one byte swaps the bytes of every word.
    total << 8
}

#[inline]
pub fn sum_words(words: &[u64; 4]) -> u64 {
    words.iter().map(|word| (word >> 32) + (word & 0xFFFF_FFFF)).sum()
}

#[inline]
pub fn fold(sum: u64) -> u16 {
    // Adding a word to its own rotation leaves the sum of its halves, with their carry, in the top half.
    let half = (sum.wrapping_add(sum.rotate_left(32)) >> 32) as u32;
    (half.wrapping_add(half.rotate_left(16)) >> 16) as u16
}

/// For a sum that includes its checksum, and is not of zeroes alone. It compiles to one multiplication.
#[inline]
pub fn holds(sum: u64) -> bool {
    sum.is_multiple_of(0xFFFF)
}

/// The checksum for a field in which zero means "none".
#[inline]
pub fn finish_nonzero(sum: u64) -> u16 {
    !((sum % 0xFFFF) as u16)
}

/// Zero for bytes that hold their own correct checksum.
pub fn of(bytes: &[u8]) -> u16 {
    !fold(sum(bytes))
}
