import os, jax, numpy as np
NAMES={}; 
REF=jax.new_ref(jax.numpy.full(40,np.nan)) if os.environ.get('TUNE') else None
def T(name, default):
    if REF is None: return float(os.environ.get('T_'+name, default))
    v=REF[NAMES.setdefault(name,len(NAMES))]
    return jax.numpy.where(jax.numpy.isnan(v),default,v)
def setall(d):
    a=np.full(40,np.nan)
    for k,v in d.items(): a[NAMES[k]]=v
    REF[...]=jax.numpy.asarray(a)
