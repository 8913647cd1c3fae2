"""Check the certificate of a peak or of a reachable ellipsoid."""

from rmpc.certify.arithmetic.envelopes import precise
from rmpc.certify.chains.chain import check_reach
from rmpc.certify.evidence import weigh_proofs
from rmpc.certify.loops import open_loop
from rmpc.certify.records.design import Certificate, Chain, Claim
from rmpc.certify.records.fields import ensure, instance, magnitudes, symmetric
from rmpc.model.equations import refuse_equations
from rmpc.model.plant import Plant
from rmpc.model.sets import require_set
from rmpc.model.uncertainty import as_blocks
from rmpc.standard.sampling.open_loop import open_loop_form
from rmpc.standard.transfer.check import check_realisation
from rmpc.support.errors import InputError, InvalidCertificateError, NotCertifiableError


@precise()
def check_certificate(certificate: Certificate) -> None:
    """Prove a certificate's claim from the plant that it holds.

    Raises:
        InvalidCertificateError: The message names the part that is not proved.
    """
    claim = instance("claim", instance("The certificate", certificate, Certificate).claim, Claim)
    plant = instance("plant", certificate.plant, Plant)
    try:
        blocks = as_blocks(certificate.uncertainty, plant)
        refuse_equations(plant, "A certificate")
        check_realisation(plant, blocks)
        require_set("disturbance", certificate.disturbance)
        loop = open_loop(*open_loop_form(plant, blocks, certificate.disturbance))
    except (InputError, NotCertifiableError) as error:
        raise InvalidCertificateError(str(error)) from None
    radii = dict.fromkeys(range(len(loop.sizes)), 1.0)
    ensure((claim.upper is None) != (claim.Q is None), "The claim must give either upper or Q.")
    if claim.Q is not None:
        chain = instance("The proof of an ellipsoid", certificate.proof, Chain)
        check_reach(loop, chain, symmetric("Q", claim.Q, loop.nx), radii, superposed=False)
    else:
        upper = float(magnitudes("upper", claim.upper))
        proved = weigh_proofs(loop, [certificate.proof], superposed=False).peak(radii)
        ensure(proved <= upper, f"The claim {upper!r} is below the proved {float(proved)!r}.")
